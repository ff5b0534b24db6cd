//! What the attributes share: their arguments, the path to `cmdx`, and spans.

use darling::FromMeta;
use darling::util::{Flag, SpannedValue};
use proc_macro2::{Span, TokenStream};
use quote::quote;
use syn::{Path, parse_quote};

/// Which attribute is being expanded.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Macro {
    Task,
    Inputs,
    Stack,
    Middleware,
    Callback,
}

impl Macro {
    /// The attribute's name.
    pub fn name(self) -> &'static str {
        match self {
            Self::Task => "task",
            Self::Inputs => "inputs",
            Self::Stack => "stack",
            Self::Middleware => "middleware",
            Self::Callback => "callback",
        }
    }

    /// The options that it takes.
    pub fn options(self) -> &'static [&'static str] {
        match self {
            Self::Task => &["extends", "without_global", "crate"],
            Self::Stack => &["extends", "requires", "global", "without_global", "crate"],
            Self::Middleware => &["also_sync", "outside", "inside", "counts_as", "crate"],
            Self::Callback | Self::Inputs => &["crate"],
        }
    }
}

/// The arguments of any of the attributes.
#[derive(Default, FromMeta)]
pub struct Arguments {
    pub extends: Option<SpannedValue<Path>>,
    pub requires: Option<Requires>,
    pub global: Flag,
    pub without_global: Flag,
    pub also_sync: Flag,
    #[darling(default)]
    pub outside: Types,
    #[darling(default)]
    pub inside: Types,
    #[darling(default)]
    pub counts_as: Types,
    #[darling(rename = "crate")]
    pub krate: Option<Path>,
}

/// `requires(Trait, …)`. It takes any bound, such as `AsRef<str>`.
#[derive(Default)]
pub struct Requires(pub Vec<syn::TypeParamBound>);

impl FromMeta for Requires {
    fn from_meta(meta: &syn::Meta) -> darling::Result<Self> {
        let parser = syn::punctuated::Punctuated::<_, syn::Token![,]>::parse_terminated;
        Ok(Self(
            meta.require_list()?
                .parse_args_with(parser)?
                .into_iter()
                .collect(),
        ))
    }
}

/// The list of `outside` or `inside`.
#[derive(Default)]
pub struct Types(pub Vec<syn::Type>);

impl FromMeta for Types {
    fn from_meta(meta: &syn::Meta) -> darling::Result<Self> {
        let parser = syn::punctuated::Punctuated::<_, syn::Token![,]>::parse_terminated;
        let types = meta
            .require_list()
            .and_then(|list| list.parse_args_with(parser));
        let usage = |_| {
            darling::Error::custom(
                "this takes a list of middleware types, such as `[Cache, Idempotent]`",
            )
            .with_span(meta)
        };
        Ok(Self(types.map_err(usage)?.into_iter().collect()))
    }
}

/// What an expansion knows besides its item.
pub struct Site {
    pub arguments: Arguments,
    /// The path to `cmdx`.
    pub krate: Path,
    /// Tells this compilation target from a like-named one in the same package, or another version.
    pub target: u64,
    /// The item's lint attributes.
    pub lints: TokenStream,
}

impl Site {
    /// Wraps generated items, which name the runtime as `__cmdx`, away from the user's names.
    pub fn scope(&self, items: TokenStream) -> TokenStream {
        let (krate, lints) = (&self.krate, &self.lints);
        quote! {
            #lints
            const _: () = {
                use #krate::__private as __cmdx;
                #items
            };
        }
    }
}

/// A span that errors point to, but that lints know to be generated.
pub fn at(span: Span) -> Span {
    Span::call_site().located_at(span)
}

/// Lints that would blame the user for a signature that cmdx dictates.
pub fn allow_dictated_signature() -> syn::Attribute {
    parse_quote! {
        #[allow(
            clippy::unused_self,
            clippy::unused_async,
            clippy::unnecessary_wraps,
            clippy::needless_pass_by_value,
            clippy::trivially_copy_pass_by_ref
        )]
    }
}
