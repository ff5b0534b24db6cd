//! The code of `#[input(transform = path)]`.

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::spanned::Spanned;

use super::checks::Probe;
use super::fields::Field;
use crate::support::site::at;

/// The methods `transform` and `forbid_transform` of a struct with these fields.
pub fn methods(fields: &[Field]) -> TokenStream {
    let (mut changes, mut refusals) = (TokenStream::new(), TokenStream::new());
    let own = |field: &'_ Field| {
        Vec::from_iter(
            field
                .checks
                .iter()
                .filter(|check| check.name == "transform")
                .filter_map(|check| check.value.clone()),
        )
    };
    for field in fields {
        let (member, lints) = (&field.member, &field.lints);
        for path in own(field) {
            let call =
                quote_spanned!(at(path.span())=> __cmdx::transform(&mut self.#member, #path));
            changes.extend(quote!(#lints { #call; };));
        }
        if field.may_hold_others() {
            let probe = Probe::of_type(member).0;
            changes
                .extend(quote!(#lints { __cmdx::MutProbe(&mut self.#member).cmdx_transform(); };));
            refusals.extend(quote!(#lints { (&&#probe).cmdx_forbid_transform::<__Obstacle>(); };));
        }
    }
    if let Some(path) = fields.iter().flat_map(own).next() {
        refusals = quote_spanned!(at(path.span())=> const { __cmdx::refuse::<__Obstacle>() };);
    }
    quote! {
        #[inline]
        fn transform(&mut self) {
            use __cmdx::field_probe_traits::*;
            #changes
        }

        fn forbid_transform<__Obstacle: __cmdx::Obstacle>() {
            use __cmdx::field_probe_traits::*;
            #refusals
        }
    }
}
