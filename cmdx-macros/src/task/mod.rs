//! `#[task]`: on the struct for the data, and on the impl for the behaviour.

mod item_impl;
mod item_struct;
mod method_probe;

use proc_macro2::TokenStream;
use quote::ToTokens;
use syn::Item;

use crate::body::signature::inherent;
use crate::support::mistakes::Mistakes;
use crate::support::site::Site;

/// Expands `#[task]` on an item.
pub fn expand(site: &Site, item: Item, mistakes: &mut Mistakes) -> TokenStream {
    match item {
        Item::Struct(item) => item_struct::expand(site, item, mistakes),
        Item::Impl(item) => match inherent("task", item, mistakes) {
            Ok(item) => item_impl::expand(site, item, mistakes),
            Err(unchanged) => unchanged,
        },
        Item::Enum(item) => {
            let name = &item.ident;
            let message = format!(
                "a task is a struct, whose fields are its inputs and outputs; make `{name}` a \
                 field of one"
            );
            mistakes.add(item.enum_token, message);
            let mut output = item.to_token_stream();
            output.extend(item_struct::implement(
                site,
                name,
                &item.generics,
                &[],
                item_struct::FromSerde::default(),
            ));
            output
        }
        other => {
            mistakes.add(
                &other,
                "`#[task]` goes on a struct, and on the impl that holds its `work`",
            );
            other.into_token_stream()
        }
    }
}
