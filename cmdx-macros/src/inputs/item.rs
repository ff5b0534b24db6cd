//! `#[inputs]`: the checks of a task, on a plain struct.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote};
use syn::{Ident, Item};

use super::{checks, fields, schema, serde, transform};
use crate::support::mistakes::Mistakes;
use crate::support::site::Site;

/// Expands `#[inputs]` on an item.
pub fn expand(site: &Site, item: Item, mistakes: &mut Mistakes) -> TokenStream {
    let mut item = match item {
        Item::Struct(item) => item,
        Item::Enum(item) => {
            mistakes.add(item.enum_token, "`#[inputs]` goes on a struct; check an enum with `#[input(with = check)]` on the field that holds it");
            return item.into_token_stream();
        }
        other => {
            mistakes.add(&other, "`#[inputs]` goes on a struct");
            return other.into_token_stream();
        }
    };
    let attributes = item.fields.iter().flat_map(|field| &field.attrs);
    for output in attributes.filter(|attribute| attribute.path().is_ident("output")) {
        mistakes.add(output, "only a task has outputs; remove `#[output]`");
    }
    let fields = fields::read(&mut item, mistakes);
    let written = fields
        .iter()
        .zip(&item.fields)
        .filter(|(field, own)| field.checks.is_empty() && !serde::is_never_written(own));
    for span in written.filter_map(|(field, _)| field.skip) {
        mistakes.add(
            Ident::new("skip", span),
            "only serde can keep a field of this struct out of a key; add `#[serde(skip)]`",
        );
    }
    for secret in fields.iter().filter_map(|field| field.check("secret")) {
        mistakes.add(
            Ident::new("secret", secret.span),
            "only a task's own field can be `secret`; mark the one that holds this struct",
        );
    }
    let transforms = transform::methods(&fields);
    let left_out =
        serde::left_out(&item, &fields, serde::is_never_written).unwrap_or(quote!(__cmdx::None));
    let described = schema::describe(site, &mut item, &fields);
    let (checks, names) = (checks::of_fields(&fields), serde::names(&item, &fields));
    let (name, krate, (parameters, arguments, clause)) =
        (&item.ident, &site.krate, item.generics.split_for_impl());
    let impls = site.scope(quote! {
        #[doc(hidden)]
        impl #parameters __cmdx::Nested for #name #arguments #clause {
                        #names
            #transforms


            #[inline]
            fn check(&self, __place: &__cmdx::Place<'_>, __errors: &mut #krate::Errors) {
                use __cmdx::field_probe_traits::*;
                                #checks
            }

            #[inline]
            fn left_out(&self) -> __cmdx::Option<&'static __cmdx::str> {
                use __cmdx::field_probe_traits::*;
                #left_out
            }

        }
        #described
    });
    quote!(#item #impls)
}
