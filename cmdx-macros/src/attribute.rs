//! What the four attributes share: their arguments, the path to `cmdx`, and recovery.

use std::env;
use std::hash::{DefaultHasher, Hash, Hasher};

use darling::FromMeta;
use darling::ast::NestedMeta;
use darling::util::{Flag, SpannedValue};
use proc_macro_crate::{FoundCrate, crate_name};
use proc_macro2::{Span, TokenStream};
use quote::{format_ident, quote};
use syn::{Item, Path, parse_quote};

use crate::mistakes::Mistakes;
use crate::{callable, cfg, stack, task};

/// Which attribute is being expanded.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Macro {
    Task,
    Stack,
    Middleware,
    Callback,
}

impl Macro {
    /// The attribute's name.
    pub fn name(self) -> &'static str {
        match self {
            Self::Task => "task",
            Self::Stack => "stack",
            Self::Middleware => "middleware",
            Self::Callback => "callback",
        }
    }

    fn options(self) -> &'static [&'static str] {
        match self {
            Self::Task => &["extends", "without_global", "crate"],
            Self::Stack => &["extends", "requires", "global", "without_global", "crate"],
            Self::Middleware => &["also_sync", "crate"],
            Self::Callback => &["crate"],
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
    #[darling(rename = "crate")]
    krate: Option<Path>,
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

/// What an expansion knows besides its item.
pub struct Site {
    pub arguments: Arguments,
    /// The path to `cmdx`.
    pub krate: Path,
    /// Tells this compilation target from a like-named one in the same package, or another version.
    pub target: u64,
}

impl Site {
    /// Wraps generated items, which name the runtime as `__cmdx`, away from the user's names.
    pub fn scope(&self, items: TokenStream) -> TokenStream {
        let krate = &self.krate;
        quote! {
            const _: () = {
                use #krate::__private as __cmdx;
                #items
            };
        }
    }
}

/// Expands an attribute. After a mistake the item is still emitted, so its users keep compiling.
pub fn expand(which: Macro, arguments: TokenStream, item: TokenStream) -> TokenStream {
    let mut mistakes = Mistakes::default();
    let mut parsed = parse_arguments(which, arguments.clone(), &mut mistakes);
    let site = Site {
        krate: parsed.krate.take().unwrap_or_else(find_crate),
        arguments: parsed,
        target: target(),
    };
    let Some(syntax) = mistakes.keep(syn::parse2::<Item>(item.clone())) else {
        return quote!(#mistakes #item);
    };
    if let Some(branches) = cfg::split(&syntax) {
        let (krate, name) = (&site.krate, format_ident!("{}", which.name()));
        let again = branches.map(|(cfg, item)| quote!(#cfg #[#krate::#name(#arguments)] #item));
        return again.into_iter().collect();
    }
    let output = match which {
        Macro::Task => task::expand(&site, syntax, &mut mistakes),
        Macro::Stack => stack::expand(&site, syntax, &mut mistakes),
        Macro::Middleware | Macro::Callback => {
            callable::expand(which, &site, syntax, &mut mistakes)
        }
    };
    quote!(#mistakes #output)
}

fn parse_arguments(which: Macro, tokens: TokenStream, mistakes: &mut Mistakes) -> Arguments {
    if tokens.is_empty() {
        return Arguments::default();
    }
    let mut valid = Vec::new();
    let Ok(all) = NestedMeta::parse_meta_list(tokens.clone()) else {
        let (name, options) = (which.name(), which.options().join("`, `"));
        let message = format!("write options as `#[{name}(option = value, …)]`, from `{options}`");
        mistakes.add(tokens, message);
        return Arguments::default();
    };
    for argument in all {
        let name = match &argument {
            NestedMeta::Meta(meta) => meta.path().get_ident().map(ToString::to_string),
            _ => None,
        };
        let name = name.unwrap_or_else(|| quote!(#argument).to_string());
        if !which.options().contains(&&*name) {
            let hint = crate::mistakes::suggest(&name, which.options());
            let message = format!("`#[{}]` has no option `{name}`; {hint}", which.name());
            mistakes.add(argument, message);
            continue;
        }
        // One at a time, so that a bad argument does not take the good ones with it.
        valid.push(argument);
        if mistakes.keep(Arguments::from_list(&valid)).is_none() {
            valid.pop();
        }
    }
    Arguments::from_list(&valid).unwrap_or_default()
}

/// Follows a rename in Cargo.toml.
fn find_crate() -> Path {
    match crate_name("cmdx") {
        Ok(FoundCrate::Name(name)) if let Ok(name) = syn::parse_str::<syn::Ident>(&name) => {
            parse_quote!(::#name)
        }
        _ => parse_quote!(::cmdx),
    }
}

fn target() -> u64 {
    if cfg!(test) {
        return 0;
    }
    let mut hasher = DefaultHasher::new();
    for name in ["CARGO_PKG_NAME", "CARGO_PKG_VERSION", "CARGO_BIN_NAME"] {
        env::var_os(name).hash(&mut hasher);
    }
    // Set for integration tests and benchmarks alone.
    env::var_os("CARGO_TARGET_TMPDIR")
        .is_some()
        .hash(&mut hasher);
    hasher.finish()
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
