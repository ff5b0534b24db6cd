//! `#[middleware]` and `#[callback]`, on a function or on an impl.
//!
//! A function becomes a type with that function inside, and from there both are handled alike: the
//! user's code stays in an inherent impl, and a trait impl forwards to it.

mod form;
mod halves;

use proc_macro2::{Ident, TokenStream};
use quote::{ToTokens, format_ident, quote};
use syn::ext::IdentExt;
use syn::{ImplItem, ImplItemFn, Item, ItemFn, ItemImpl, Type, parse_quote};

use crate::block::identity;
use crate::body::signature::inherent;
use crate::body::{also_sync, fuse, run_twice};
use crate::statement::Kind;
use crate::support::asyncness::Asyncness;
use crate::support::editor;
use crate::support::lints::lint_levels;
use crate::support::mistakes::Mistakes;
use crate::support::site::{Macro, Site, allow_dictated_signature, at};
use crate::support::spelling::{last_name, source_text, type_arguments, type_name, ungroup_type};
use form::Form;
use halves::Halves;

/// Expands `#[middleware]` or `#[callback]` on an item.
pub fn expand(which: Macro, site: &Site, item: Item, mistakes: &mut Mistakes) -> TokenStream {
    match item {
        Item::Fn(function) => {
            let (ty, item) = wrap_function(function);
            let impls = implement(which, site, item, false, mistakes);
            quote!(#ty #impls)
        }
        Item::Impl(item) => match inherent(which.name(), item, mistakes) {
            Ok(item) => implement(which, site, item, true, mistakes),
            Err(unchanged) => unchanged,
        },
        other => {
            let name = which.name();
            let message =
                format!("`#[{name}]` goes on a function, or on the impl that holds `fn call`");
            match &other {
                Item::Struct(item) => mistakes.add(
                    &item.ident,
                    format!("{message}; the struct needs no attribute"),
                ),
                _ => mistakes.add(&other, message),
            }
            other.into_token_stream()
        }
    }
}

/// A braced struct has no constructor function, so its name stays free for variables.
fn wrap_function(function: ItemFn) -> (TokenStream, ItemImpl) {
    let ItemFn {
        attrs,
        vis,
        sig,
        block,
        ..
    } = function;
    let name = &sig.ident;
    let is_about_the_type = |attribute: &syn::Attribute| {
        ["doc", "deprecated"]
            .iter()
            .any(|name| attribute.path().is_ident(name))
    };
    let (outer, mut inner): (Vec<_>, Vec<_>) = attrs.into_iter().partition(is_about_the_type);
    inner
        .iter_mut()
        .for_each(|attribute| name_span(attribute, name));
    // A name from a macro is not held to the naming lints, which a crate may forbid.
    let (levels, mut generated) = (lint_levels(&inner), name.clone());
    generated.set_span(editor::for_compiler(at(name.span()), name.span()));
    let allow = editor::is_expanding().then(|| quote!(#[allow(non_camel_case_types)]));
    let ty = quote! {
        #allow
        #(#outer)*
        #[derive(::core::clone::Clone, ::core::marker::Copy, ::core::fmt::Debug, ::core::default::Default)]
        #(#levels)*
        #vis struct #generated {}
    };
    let mut item: ItemImpl = parse_quote!(impl #name {});
    let mut method: ImplItemFn = parse_quote!(
        fn call() {}
    );
    let ident = method_name(Asyncness::of(sig.asyncness), name);
    (method.attrs, method.block, method.sig) = (inner, *block, syn::Signature { ident, ..sig });
    item.items.push(ImplItem::Fn(method));
    (ty, item)
}

/// `#[instrument]` would name its span after the method that the function becomes.
fn name_span(attribute: &mut syn::Attribute, function: &Ident) {
    let (path, name) = (attribute.path(), function.unraw().to_string());
    let arguments = attribute
        .meta
        .require_list()
        .map(|list| list.tokens.clone())
        .unwrap_or_default();
    let tokens: Vec<_> = arguments
        .clone()
        .into_iter()
        .map(|token| token.to_string())
        .collect();
    let mut firsts = tokens.split(|token| token == ",").filter_map(<[_]>::first);
    if last_name(path) == "instrument"
        && !firsts.any(|first| first == "name" || first.ends_with('"'))
    {
        attribute.meta = parse_quote!(#path(name = #name, #arguments));
    }
}

fn method_name(asyncness: Asyncness, at: &Ident) -> Ident {
    match asyncness {
        Asyncness::Sync => format_ident!("call", span = at.span()),
        Asyncness::Async => format_ident!("call_async", span = at.span()),
    }
}

fn as_form(member: &mut ImplItem) -> Option<&mut ImplItemFn> {
    let ImplItem::Fn(method) = member else {
        return None;
    };
    (method.sig.ident == "call" || method.sig.ident == "call_async").then_some(method)
}

fn hint_inline(method: &mut ImplItemFn) {
    if !method
        .attrs
        .iter()
        .any(|attribute| attribute.path().is_ident("inline"))
    {
        method.attrs.push(parse_quote!(#[inline]));
    }
}

fn implement(
    which: Macro,
    site: &Site,
    mut item: ItemImpl,
    has_self: bool,
    mistakes: &mut Mistakes,
) -> TokenStream {
    for method in item
        .items
        .iter_mut()
        .filter_map(as_form)
        .filter(|_| which == Macro::Middleware)
    {
        run_twice::check(&method.sig, &mut method.block, mistakes);
    }
    let before = mistakes.count();
    let halves = (which == Macro::Middleware)
        .then(|| Halves::find(&mut item))
        .flatten();
    let mut shared = TokenStream::new();
    if let Some(halves) = &halves {
        halves.check(mistakes);
    } else if site.arguments.also_sync.is_present() {
        shared = also_sync::add_twin(&mut item, site, mistakes);
    }
    let mut forms = Vec::new();
    for method in item.items.iter_mut().filter_map(as_form) {
        let is_fused = fuse::function(site, &method.sig, &mut method.block);
        forms.extend(Form::read(which, &method.sig, has_self, is_fused, mistakes));
        method.attrs.push(allow_dictated_signature());
        hint_inline(method);
    }
    if forms.is_empty() && halves.is_none() && mistakes.count() == before {
        let usage = form::usage(which, Asyncness::Sync, true);
        let message = format!(
            "a {} needs `{usage}` in this impl, or `async fn call_async`",
            which.name()
        );
        mistakes.add(&item.self_ty, message);
    }
    let is_alone = forms.len() == 1;
    let mut impls = identity(which, site, &item, halves.is_some());
    if mistakes.count() == before {
        impls.extend(halves.map(|halves| halves.implement(site, &item)));
        impls.extend(
            forms
                .iter()
                .map(|form| form.implement(site, &item, is_alone)),
        );
    } else {
        impls.extend(form::stand_in(which, site, &item));
        if !has_self {
            // The macro owns this function, and emitting one that is known to be wrong would only
            // add errors.
            item.items.clear();
        }
    }
    let impls = site.scope(impls);
    // Only the two forms see what they share, as they alone did while it was in their body.
    let forms = (!shared.is_empty()).then(|| {
        let mut forms = item.clone();
        forms.items = item
            .items
            .extract_if(.., |member| as_form(member).is_some())
            .collect();
        let lints = &site.lints;
        quote!(#lints const _: () = { #shared #forms };)
    });
    // The impl around a function is generated, and names the type that took the function's
    // attributes.
    let lints = (!has_self).then_some(&site.lints);
    quote!(#lints #item #forms #impls)
}

/// A type is known by where its attribute stands. With type arguments it may have several impls,
/// which must agree, so then only the module counts.
fn identity(which: Macro, site: &Site, item: &ItemImpl, has_halves: bool) -> TokenStream {
    let shape = has_halves.then(|| {
        quote!(
            const SHAPE: __cmdx::u8 = __cmdx::HALVES;
        )
    });
    let (ty, name, target) = (&item.self_ty, type_name(&item.self_ty), site.target);
    let spelling = source_text(ty.to_token_stream());
    let place = match (ungroup_type(ty), spelling.split_once('<')) {
        (Type::Path(_), Some((path, _))) => quote!(#path),
        _ => quote!(__cmdx::line!(), ":", __cmdx::column!(), #spelling),
    };
    let marker = if which == Macro::Middleware {
        quote!(IsMiddleware)
    } else {
        quote!(IsCallback)
    };
    let (parameters, _, clause) = item.generics.split_for_impl();
    let kin = (!type_arguments(ty).is_empty()).then(|| quote!(.with_kin(__cmdx::Kin::Generic(0))));
    let lists = [
        &site.arguments.outside.0,
        &site.arguments.inside.0,
        &site.arguments.counts_as.0,
    ];
    let placed = lists.iter().any(|types| !types.is_empty()).then(|| {
        let of_type = |ty| identity::of_type(Kind("middleware"), ty);
        let [outside, inside, counts_as] = lists.map(|types| types.iter().map(of_type));
        quote! {
            const PLACED: __cmdx::Identity = __cmdx::Identity {
                placement: &__cmdx::Placement {
                    outside: &[#(#outside),*], inside: &[#(#inside),*], counts_as: &[#(#counts_as),*],
                },
                ..<Self as __cmdx::IsMiddleware>::IDENTITY
            };
        }
    });
    quote! {
        #[doc(hidden)]
        impl #parameters __cmdx::#marker for #ty #clause {
            type Itself = Self;
            #shape
            const IDENTITY: __cmdx::Identity =
                __cmdx::Identity::new(#name, #target, __cmdx::concat!(__cmdx::module_path!(), ":", #place)) #kin;
            #placed
        }
    }
}
