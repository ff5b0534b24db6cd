//! Showing the checks in a derived `JsonSchema`.

use proc_macro2::TokenStream;
use quote::{ToTokens, format_ident, quote};
use syn::{ItemStruct, parse_quote};

use super::checks::{Probe, spelling};
use super::fields::{Check, Field, number};
use super::serde::{self, Read, says};
use crate::body::fuse::has_ident;
use crate::support::site::Site;

/// Adds a `transform` to each checked field of a struct that derives `JsonSchema`, and gives the impl
/// that those call.
pub fn describe(site: &Site, item: &mut ItemStruct, fields: &[Field]) -> TokenStream {
    if !cfg!(feature = "schemars") || !says(&item.attrs, "derive", &["JsonSchema"]) {
        return TokenStream::new();
    }
    let (krate, mut arms, mut required) = (&site.krate, Vec::new(), Vec::new());
    let transform = |index: usize| parse_quote!(#[schemars(transform = #krate::__private::describe::<Self, #index>)]);
    // The checks of a field with a `transform` are not about what the request holds.
    let is_as_sent = |field: &Field| field.check("transform").is_none();
    for (own, field) in item.fields.iter().zip(fields) {
        if field.check("present").is_some()
            && is_as_sent(field)
            && !serde::has_own_default(item, own)
            && let Read::Name(name) = serde::read_as(item, own, field)
        {
            required.push(name);
        }
    }
    for (index, (own, field)) in item.fields.iter_mut().zip(fields).enumerate() {
        let checks = field.checks.iter().filter(|_| is_as_sent(field));
        let mut calls = TokenStream::from_iter(checks.filter_map(|check| of_check(field, check)));
        calls.extend(field.check("secret").map(|_| quote!(__schema.secret();)));
        calls.extend(field.is_output.then(|| quote!(__schema.output();)));
        if !calls.is_empty() {
            own.attrs.push(transform(index));
            arms.push(quote!(if __index == #index { #calls }));
        }
    }
    if !required.is_empty() {
        let index = fields.len();
        item.attrs.push(transform(index));
        arms.push(quote!(if __index == #index { __schema.required(&[#(#required),*]); }));
    }
    let (name, (parameters, arguments, clause)) = (&item.ident, item.generics.split_for_impl());
    quote! {
        #[doc(hidden)]
        impl #parameters __cmdx::Described for #name #arguments #clause {
            fn describe(__index: __cmdx::usize, __schema: &mut __cmdx::Keywords<'_>) {
                use __cmdx::field_probe_traits::*;
                #(#arms)*
            }
        }
    }
}

fn of_check(field: &Field, check: &Check) -> Option<TokenStream> {
    let (probe, spelling) = (Probe::of_type(&field.member), spelling());
    let (method, content) = (
        format_ident!("{}", check.name),
        probe.ask(proc_macro2::Span::call_site(), "content"),
    );
    let Some(limit) = &check.value else {
        return (check.name == "present").then(|| quote!(__schema.present(#content);));
    };
    let (bound, found) = (
        format_ident!("{}", check.name.to_uppercase()),
        probe.compared_with(limit),
    );
    Some(match check.name {
        _ if check.name == "with" || has_ident(limit.to_token_stream(), "self") => return None,
        "min_len" | "max_len" => quote!(__schema.#method(#content, #limit);),
        "pattern" => quote!(__schema.pattern(#limit);),
        "one_of" | "none_of" => quote!(__schema.#method(#found, &#limit, #spelling);),
        _ if number(limit).is_some() => {
            let whole = probe.0;
            quote!(__schema.number(&__cmdx::#bound, #whole.cmdx_found(), #limit, #spelling);)
        }
        _ => quote!(__schema.limit(&__cmdx::#bound, #found, #limit, #spelling);),
    })
}
