//! `#[inputs]`: the checks of a task, on a plain struct.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote};
use syn::{Ident, Item};

use super::{checks, fields, schema, serde};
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
    for span in fields
        .iter()
        .filter(|field| field.checks.is_empty())
        .filter_map(|field| field.skip)
    {
        mistakes.add(
            Ident::new("skip", span),
            "`skip` keeps a task's own field out of its keys; here write `#[serde(skip)]`",
        );
    }
    let described = schema::describe(site, &mut item, &fields);
    let (checks, names) = (checks::of_fields(&fields), serde::names(&item, &fields));
    let (name, krate, (parameters, arguments, clause)) =
        (&item.ident, &site.krate, item.generics.split_for_impl());
    let impls = site.scope(quote! {
        #[doc(hidden)]
        impl #parameters __cmdx::Nested for #name #arguments #clause {
            #names

            #[inline]
            fn check(&self, __place: &__cmdx::Place<'_>, __errors: &mut #krate::Errors) {
                use __cmdx::field_probe_traits::*;
                #checks
            }
        }
        #described
    });
    quote!(#item #impls)
}
