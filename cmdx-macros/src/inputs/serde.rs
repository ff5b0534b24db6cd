//! What a task's `#[serde(…)]` attributes say.

use ident_case::RenameRule;
use proc_macro2::TokenStream;
use quote::{ToTokens, quote, quote_spanned};
use syn::punctuated::Punctuated;
use syn::spanned::Spanned;
use syn::{Attribute, Expr, ExprLit, ItemStruct, Lit, Meta, Token};

use super::fields::Field;
use crate::body::fuse::has_ident;
use crate::support::lints::lint_levels;
use crate::support::site::at;
use crate::support::spelling::ungroup;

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

/// What serde's attributes add to the impl of `Fields`.
#[derive(Default)]
pub struct FromSerde {
    /// Statements that warn of each output that a request could fill.
    pub warnings: TokenStream,
    /// The constant that lists the renamed fields.
    pub names: Option<TokenStream>,
}

impl FromSerde {
    /// Reads the attributes of the struct and its fields.
    pub fn read(item: &ItemStruct, fields: &[Field]) -> Self {
        let rule = setting(&item.attrs, "rename_all");
        let renamed = item
            .fields
            .iter()
            .zip(fields)
            .filter_map(|(own, Field { name, .. })| {
                let read =
                    setting(&own.attrs, "rename").or_else(|| in_case(name, rule.as_deref()?))?;
                (read != *name).then(|| quote!((#name, #read)))
            });
        let renamed: Vec<_> = renamed.collect();
        Self {
            warnings: warn_of_exposed_outputs(item, fields),
            names: (!renamed.is_empty())
                .then(|| quote!(const SERDE_NAMES: __cmdx::SerdeNames = &[#(#renamed),*];)),
        }
    }
}

fn in_case(field: &str, rule: &str) -> Option<String> {
    Some(match rule {
        "UPPERCASE" => field.to_ascii_uppercase(),
        "SCREAMING-KEBAB-CASE" => field.to_ascii_uppercase().replace('_', "-"),
        // The renaming rule would index past the end of a name that is only underscores.
        _ if !field
            .trim_matches('_')
            .starts_with(|first: char| first.is_ascii()) =>
        {
            return None;
        }
        _ => rule.parse::<RenameRule>().ok()?.apply_to_field(field),
    })
}

/// The text of `key = "…"` or `key(deserialize = "…")` in a `serde` attribute.
fn setting(attributes: &[Attribute], key: &str) -> Option<String> {
    attributes
        .iter()
        .find_map(|attribute| text_at(&attribute.meta, &["serde", key, "deserialize"]))
}

fn text_at(meta: &Meta, path: &[&str]) -> Option<String> {
    let (first, rest) = path.split_first()?;
    let rest = match meta.path() {
        name if name.is_ident("cfg_attr") => path,
        name if name.is_ident(first) => rest,
        _ => return None,
    };
    match meta {
        Meta::NameValue(pair)
            if let Expr::Lit(ExprLit {
                lit: Lit::Str(text),
                ..
            }) = ungroup(&pair.value) =>
        {
            Some(text.value())
        }
        Meta::List(list) => {
            let inner = list
                .parse_args_with(Punctuated::<Meta, Token![,]>::parse_terminated)
                .ok()?;
            inner.iter().find_map(|meta| text_at(meta, rest))
        }
        _ => None,
    }
}

fn warn_of_exposed_outputs(item: &ItemStruct, fields: &[Field]) -> TokenStream {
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
        // A generic task's bounds may not show what its derive says.
        let asked = if derives { quote!(()) } else { quote!(Self) };
        let warning = quote_spanned!(span=> __cmdx::Exposed::<#asked>(__cmdx::PhantomData).output_is_read_from_the_request());
        let levels = lint_levels(&own.attrs);
        quote!(#(#levels)* { use __cmdx::warning_traits::*; #warning; })
    });
    warnings.collect()
}
