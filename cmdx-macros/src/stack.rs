//! `#[stack]`.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote, quote_spanned};
use syn::Item;
use syn::spanned::Spanned;

use crate::block::{Block, Role};
use crate::body::signature::{find, inherent};
use crate::support::mistakes::Mistakes;
use crate::support::site::{Site, at};

/// Expands `#[stack]` on an item.
pub fn expand(site: &Site, item: Item, mistakes: &mut Mistakes) -> TokenStream {
    let item = match item {
        Item::Impl(item) => match inherent("stack", item, mistakes) {
            Ok(item) => item,
            Err(unchanged) => return unchanged,
        },
        Item::Struct(item) => {
            let name = &item.ident;
            mistakes.add(name, format!("`#[stack]` goes on `impl {name}`, with the statements; the struct needs no attribute"));
            return item.into_token_stream();
        }
        other => {
            mistakes.add(
                &other,
                "`#[stack]` goes on an impl: `struct Base; #[stack] impl Base { … }`",
            );
            return other.into_token_stream();
        }
    };
    let block = Block::read(site, item, Role::Stack, mistakes);
    if !block.item.generics.params.is_empty() {
        let message = "a stack cannot be generic; use `requires(Trait)` to ask things of its tasks";
        mistakes.add(&block.item.generics, message);
        return block.item.into_token_stream();
    }
    if let Some(work) = find(&block.item, "work") {
        mistakes.add(
            &work.ident,
            "a stack has no `work`; to make this a task, write `#[task]` in place of `#[stack]`",
        );
    }
    emit(&block)
}

fn emit(block: &Block<'_>) -> TokenStream {
    let (site, ty, name) = (block.site, &block.item.self_ty, &block.name);
    let (krate, target, is_global) = (&site.krate, site.target, site.arguments.global.is_present());
    let parent = match &site.arguments.extends {
        Some(parent) => parent.to_token_stream(),
        None if is_global => quote!(#krate::Bare),
        None => quote!(<__Here as __cmdx::Locate>::Global),
    };
    let here = (is_global || site.arguments.extends.is_none()).then(|| block.locate_global());
    let (in_root, key) = (
        quote!(__cmdx::is_global::<__Here>(__STACK.id)),
        block.crate_key(),
    );
    let (stand_in, offer) = is_global
        .then(|| block.offer_global(&in_root))
        .flatten()
        .unzip();
    let span = site.arguments.global.span();
    let global = is_global.then(|| {
        let check = quote_spanned!(span=> __cmdx::in_crate_root::<__Here>(__cmdx::module_path!()));
        quote! {
            const _: () = #check;
            #[doc(hidden)]
            impl __cmdx::GlobalOf<#ty, { #in_root }> for __cmdx::Crate<{ #key }> {}
            #offer
        }
    });
    // The parent is named in a bound, not in `Tables`, so that it may be more private than this.
    let inherits = quote!(__Admitted<#parent>: __cmdx::Stack<Tables = __Parent>);
    let head = block.head(
        at(ty.span()),
        quote!(__cmdx::Stack),
        &[quote!(__Parent: __cmdx::Tables)],
        &[inherits],
    );
    let own = quote! {
        const __STACK: __cmdx::Identity = __cmdx::Identity::new(
            #name,
            #target,
            __cmdx::concat!(__cmdx::module_path!(), ":", __cmdx::line!(), ":", __cmdx::column!(), #name),
        );
        #here
        #global
        #[doc(hidden)]
        #head {
            type Tables = <__Parent as __cmdx::Apply<__Edits<Self>>>::Tables;
        }
    };
    let output = block.emit(
        &quote_spanned!(parent.span()=> __cmdx::parent::<#parent>()),
        &own,
    );
    let alias =
        is_global.then(|| quote_spanned!(at(span)=> type OnlyOneGlobalStackPerCrate = #ty;));
    quote!(#output #alias #stand_in)
}
