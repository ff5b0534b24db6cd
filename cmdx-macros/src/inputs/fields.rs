//! Reads and checks `#[input(…)]` and `#[output]`.

use darling::FromMeta;
use darling::ast::NestedMeta;
use darling::util::Flag;
use quote::ToTokens;
use syn::ext::IdentExt;
use syn::{Attribute, Expr, Lit, Member, Meta, Type, UnOp};

use crate::support::lints::lint_levels;
use crate::support::mistakes::{Mistakes, suggest};
use crate::support::spelling::{source_text, ungroup};

/// One field of a task.
pub struct Field {
    pub member: Member,
    pub name: String,
    pub ty: Type,
    pub is_output: bool,
    pub checks: Checks,
    pub lints: proc_macro2::TokenStream,
}

/// The arguments of `#[input(…)]`.
#[derive(Default, FromMeta)]
pub struct Checks {
    pub skip: Flag,
    pub present: Flag,
    pub min: Option<Verbatim>,
    pub max: Option<Verbatim>,
    pub min_len: Option<Verbatim>,
    pub max_len: Option<Verbatim>,
    pub one_of: Option<Verbatim>,
    pub with: Option<syn::Path>,
}

const CHECKS: &[&str] = &[
    "min", "max", "min_len", "max_len", "present", "one_of", "with", "skip",
];

/// An expression as typed. darling would read a string's contents as code.
pub struct Verbatim(pub Expr);

impl FromMeta for Verbatim {
    fn from_meta(meta: &Meta) -> darling::Result<Self> {
        darling::util::parse_expr::preserve_str_literal(meta).map(Self)
    }
}

/// Takes our attributes off a field, and reads them.
pub fn read(index: usize, field: &mut syn::Field, mistakes: &mut Mistakes) -> Field {
    let mut take = |name| -> Vec<Attribute> {
        field
            .attrs
            .extract_if(.., |attribute| attribute.path().is_ident(name))
            .collect()
    };
    let (inputs, outputs) = (take("input"), take("output"));
    let mut checks = checks(&inputs, mistakes);
    if let Some(output) = outputs.first() {
        if !matches!(output.meta, Meta::Path(_)) {
            mistakes.add(
                output,
                "`#[output]` takes no options: it only requires `Some` after `work`",
            );
        }
        if let Some(input) = inputs.first() {
            mistakes.add(
                input,
                "a field is an input or an output; remove `#[input]` or `#[output]`",
            );
            checks = Checks::default();
        }
    }
    let (member, name) = match &field.ident {
        Some(ident) => (ident.clone().into(), ident.unraw().to_string()),
        None => (index.into(), index.to_string()),
    };
    Field {
        member,
        name,
        ty: field.ty.clone(),
        is_output: !outputs.is_empty(),
        checks,
        lints: lint_levels(&field.attrs).collect(),
    }
}

fn checks(attributes: &[Attribute], mistakes: &mut Mistakes) -> Checks {
    let mut list = Vec::new();
    for attribute in attributes
        .iter()
        .filter(|attribute| !matches!(attribute.meta, Meta::Path(_)))
    {
        let tokens = attribute
            .meta
            .require_list()
            .map(|list| list.tokens.clone());
        match tokens.and_then(NestedMeta::parse_meta_list) {
            Ok(arguments) => list.extend(arguments),
            Err(_) => mistakes.add(attribute, "write checks as `#[input(min = 1, present)]`"),
        }
    }
    list.retain(|argument| match argument {
        NestedMeta::Meta(meta) if !CHECKS.iter().any(|check| meta.path().is_ident(check)) => {
            let name = source_text(meta.path().to_token_stream());
            mistakes.add(
                meta.path(),
                format!("unknown check `{name}`; {}", suggest(&name, CHECKS)),
            );
            false
        }
        _ => true,
    });
    let checks = mistakes.keep(Checks::from_list(&list)).unwrap_or_default();
    if checks.skip.is_present() && list.len() > 1 {
        let message = "a skipped field is no input, so it takes no checks; remove them or `skip`";
        mistakes.add(syn::Ident::new("skip", checks.skip.span()), message);
    }
    ordered(("min", &checks.min), ("max", &checks.max), mistakes);
    ordered(
        ("min_len", &checks.min_len),
        ("max_len", &checks.max_len),
        mistakes,
    );
    checks
}

type Limit<'a> = (&'a str, &'a Option<Verbatim>);

fn ordered((low, min): Limit<'_>, (high, max): Limit<'_>, mistakes: &mut Mistakes) {
    if let (Some(Verbatim(min)), Some(Verbatim(max))) = (min, max)
        && let (Some(least), Some(most)) = (number(min), number(max))
        && least > most
    {
        let [least, most] = [min, max].map(|limit| source_text(limit.to_token_stream()));
        let message = format!(
            "`{low}` ({least}) is above `{high}` ({most}), so no value can pass; swap them"
        );
        mistakes.add(min, message);
    }
}

/// The value of a number literal.
pub fn number(expr: &Expr) -> Option<f64> {
    match ungroup(expr) {
        Expr::Unary(unary) if matches!(unary.op, UnOp::Neg(_)) => Some(-number(&unary.expr)?),
        Expr::Lit(literal) => match &literal.lit {
            Lit::Int(digits) => digits.base10_parse().ok(),
            Lit::Float(digits) => digits.base10_parse().ok(),
            _ => None,
        },
        _ => None,
    }
}
