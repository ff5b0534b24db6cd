//! Lint attributes, which must reach the code that a macro moves out of an item.

use proc_macro2::TokenStream;
use quote::quote;
use syn::{Attribute, ImplItem, Item, parse_quote};

use super::spelling::verb;

/// The attributes for all that is generated from an item.
pub fn of_item(item: &mut Item) -> TokenStream {
    let (own, members): (&mut Vec<Attribute>, Vec<_>) = match item {
        Item::Struct(item) => (
            &mut item.attrs,
            item.fields.iter().map(|field| &field.attrs).collect(),
        ),
        Item::Fn(item) => (&mut item.attrs, Vec::new()),
        Item::Impl(item) => {
            if item
                .items
                .iter()
                .any(|member| matches!(member, ImplItem::Macro(call) if verb(call).is_some()))
            {
                item.attrs.iter_mut().for_each(relax_expectation);
            }
            let methods = item.items.iter().filter_map(|member| match member {
                ImplItem::Fn(method) => Some(&method.attrs),
                _ => None,
            });
            (&mut item.attrs, methods.collect())
        }
        _ => return TokenStream::new(),
    };
    let mut all = members.into_iter().flatten().chain(&*own);
    let is_deprecated = all.any(|attribute| attribute.path().is_ident("deprecated"));
    // Generated code names the item and its members, and only their users are to be warned.
    let deprecated = is_deprecated.then(|| quote!(#[allow(deprecated)]));
    lint_levels(own).chain(deprecated).collect()
}

/// What the impl expects may happen in a statement, whose code is no longer in it.
fn relax_expectation(attribute: &mut Attribute) {
    if let Ok(list) = attribute.meta.require_list()
        && list.path.is_ident("expect")
    {
        let lints = &list.tokens;
        attribute.meta = parse_quote!(allow(#lints));
    }
}

/// The lint levels among these attributes, to repeat on generated code. An `expect` may be met
/// elsewhere, so it becomes an `allow`.
pub fn lint_levels(attributes: &[Attribute]) -> impl Iterator<Item = TokenStream> {
    attributes.iter().filter_map(|attribute| {
        let level = lint_level(&attribute.meta)?;
        Some(quote!(#[#level]))
    })
}

fn lint_level(meta: &syn::Meta) -> Option<TokenStream> {
    let list = meta.require_list().ok()?;
    let lints = &list.tokens;
    match &*list.path.get_ident()?.to_string() {
        "expect" => Some(quote!(allow(#lints))),
        "allow" | "warn" | "deny" => Some(quote!(#list)),
        "cfg_attr" => {
            let parser = syn::punctuated::Punctuated::<syn::Meta, syn::Token![,]>::parse_terminated;
            let mut metas = list.parse_args_with(parser).ok()?.into_iter();
            let predicate = metas.next()?;
            let levels: Vec<_> = metas.filter_map(|meta| lint_level(&meta)).collect();
            (!levels.is_empty()).then(|| quote!(cfg_attr(#predicate, #(#levels),*)))
        }
        _ => None,
    }
}
