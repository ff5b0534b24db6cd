//! What a struct's `#[serde(…)]` attributes say.

use ident_case::RenameRule;
use proc_macro2::TokenStream;
use quote::{ToTokens, quote};
use syn::punctuated::Punctuated;

use syn::{Attribute, Expr, ExprLit, ItemStruct, Lit, Member, Meta, Token};

use super::checks::Probe;
use super::fields::Field;
use crate::body::fuse::has_ident;

use crate::support::spelling::{type_name, ungroup};

/// Whether an attribute of this name, or a `#[cfg_attr]`, has one of the words.
pub fn says(attributes: &[Attribute], name: &str, words: &[&str]) -> bool {
    attributes.iter().any(|attribute| {
        let tokens = || attribute.meta.to_token_stream();
        matches!(attribute.meta, Meta::List(_))
            && !attribute.path().is_ident("doc")
            && has_ident(tokens(), name)
            && words.iter().any(|word| has_ident(tokens(), word))
    })
}

/// How a request names a field.
pub enum Read {
    Name(String),
    /// It is an item of a list, at this index.
    Index(usize),
    /// Its contents stand in the place of the struct.
    Flat,
}

/// Reads the attributes of the struct and the field.
pub fn read_as(item: &ItemStruct, own: &syn::Field, field: &Field) -> Read {
    let is_transparent = says(&item.attrs, "serde", &["transparent"])
        || own.ident.is_none() && item.fields.len() == 1;
    if is_transparent || says(&own.attrs, "serde", &["flatten"]) {
        return Read::Flat;
    }
    if let Member::Unnamed(index) = &field.member {
        let earlier = item.fields.iter().take(index.index as usize);
        return Read::Index(
            earlier
                .filter(|own| !says(&own.attrs, "serde", &["skip", "skip_deserializing"]))
                .count(),
        );
    }
    let in_case = || in_case(&field.name, &setting(&item.attrs, "rename_all")?);
    Read::Name(
        setting(&own.attrs, "rename")
            .or_else(in_case)
            .unwrap_or_else(|| field.name.clone()),
    )
}

/// Whether a request that lacks the field gets a value that the user has chosen.
pub fn has_own_default(item: &ItemStruct, own: &syn::Field) -> bool {
    setting(&own.attrs, "default").is_some() || says(&item.attrs, "serde", &["default"])
}

/// The constant that lists the fields which serde renames, or which hold others, if there are any.
pub fn names(item: &ItemStruct, fields: &[Field]) -> Option<TokenStream> {
    let entries = item.fields.iter().zip(fields).filter_map(|(own, field)| {
        let holds_others = field.may_hold_others();
let read = match read_as(item, own, field) {
            Read::Name(name) if name == field.name && !holds_others => return None,
            Read::Name(name) => quote!(Name(#name)),
            _ if field.checks.is_empty() && own.ident.is_none() && !holds_others => return None,
            Read::Index(index) => quote!(Index(#index)),
            Read::Flat => quote!(Flat),
        };
        let (name, probe) = (&field.name, Probe::of_type(&field.member).0);
        let rest = match holds_others {
            true => quote!(|__path, __renamed| { use __cmdx::field_probe_traits::*; (&&#probe).cmdx_rename(__path, __renamed) }),
            false => quote!(__cmdx::keep_names),
        };
        Some(quote!(__cmdx::SerdeName { own: #name, read: __cmdx::Read::#read, rest: #rest }))
    });
    let entries = Vec::from_iter(entries);
    (!entries.is_empty()).then(|| quote!(const SERDE_NAMES: __cmdx::SerdeNames = &[#(#entries),*];))
}

/// Whether serde never writes the field.
pub fn is_never_written(own: &syn::Field) -> bool {
    says(&own.attrs, "serde", &["skip", "skip_serializing"])
}

/// Whether serde never writes the field, or never reads it.
pub fn is_never_restored(own: &syn::Field) -> bool {
    is_never_written(own) || says(&own.attrs, "serde", &["skip_deserializing"])
}

/// An `Option` of the name of an input that serde leaves out: one of this struct's that `is_lost`, or one of a struct
/// that it holds. It gives nothing if there can be none.
pub fn left_out(
    item: &ItemStruct,
    fields: &[Field],
    is_lost: fn(&syn::Field) -> bool,
) -> Option<TokenStream> {
    let inputs = || {
        let all = item.fields.iter().zip(fields);
        all.filter(|(own, field)| {
            field.skip.is_none() && !field.is_output && type_name(&own.ty) != "PhantomData"
        })
    };
    if let Some((_, field)) = inputs().find(|(own, _)| is_lost(own)) {
        let name = format!("{}.{}", item.ident, field.name);
        return Some(quote!(__cmdx::Some(#name)));
    }
    let holders = inputs().filter(|(_, field)| field.may_hold_others());
    let inside = Vec::from_iter(holders.map(|(_, field)| left_out_inside(&field.member)));
    (!inside.is_empty()).then(|| quote!(__cmdx::None #(.or(#inside))*))
}

/// [`left_out`], for what a field of `self` holds.
pub fn left_out_inside(member: &Member) -> TokenStream {
    quote!((&&__cmdx::FieldProbe::new(&self.#member)).cmdx_left_out())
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
