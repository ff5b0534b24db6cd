//! What a task's `#[serde(…)]` attributes say.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{Attribute, ItemStruct, Meta};

use super::fields::Field;
use crate::body::fuse::has_ident;
use crate::support::lints::lint_levels;
use crate::support::site::at;

/// Whether an attribute of this name, or a `#[cfg_attr]`, has one of the words.
fn says(attributes: &[Attribute], name: &str, words: &[&str]) -> bool {
    attributes.iter().any(|attribute| {
        let tokens = || attribute.meta.to_token_stream();
        matches!(attribute.meta, Meta::List(_))
            && !attribute.path().is_ident("doc")
            && has_ident(tokens(), name)
            && words.iter().any(|word| has_ident(tokens(), word))
    })
}

/// Statements that warn of each output that a request could fill.
pub fn warn_of_exposed_outputs(item: &ItemStruct, fields: &[Field]) -> TokenStream {
    if says(&item.attrs, "serde", &["from", "try_from"]) {
        return TokenStream::new();
    }
    let derives = says(&item.attrs, "derive", &["Deserialize"]);
    let outputs = item
        .fields
        .iter()
        .zip(fields)
        .filter(|(_, field)| field.is_output);
    let exposed =
        outputs.filter(|(own, _)| !says(&own.attrs, "serde", &["skip", "skip_deserializing"]));
    let warnings = exposed.map(|(own, _)| {
        let span = at(own.ident.as_ref().map_or_else(|| own.ty.span(), Spanned::span));
        let warning = if derives {
            quote_spanned!(span=> __cmdx::output_is_read_from_the_request())
        } else {
            quote_spanned!(span=> __cmdx::Exposed::<Self>(__cmdx::PhantomData).output_is_read_from_the_request())
        };
        let levels = lint_levels(&own.attrs);
        quote!(#(#levels)* { use __cmdx::NotDeserialized as _; #warning; })
    });
    warnings.collect()
}
