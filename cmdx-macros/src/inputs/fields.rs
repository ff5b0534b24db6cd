//! Reads and checks `#[input(…)]` and `#[output]`.

use darling::FromMeta;
use darling::ast::NestedMeta;
use proc_macro2::{Span, TokenStream};
use quote::ToTokens;
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{Attribute, Expr, ItemStruct, Lit, Member, Meta, Type, UnOp};

use crate::support::lints::lint_levels;
use crate::support::mistakes::{Mistakes, suggest};
use crate::support::spelling::{source_text, type_name, ungroup};

/// One field of a struct.
pub struct Field {
    pub member: Member,
    pub name: String,
    pub ty: Type,
    pub is_output: bool,
    /// Where it says `skip`, if it does.
    pub skip: Option<Span>,
    /// In the order in which they run.
    pub checks: Vec<Check>,
    pub lints: TokenStream,
}

/// One check, with the `code` and the `message` of its attribute.
pub struct Check {
    pub name: &'static str,
    /// The span of its name.
    pub span: Span,
    /// What follows the `=`, for a check that has one.
    pub value: Option<Expr>,
    pub code: Option<Expr>,
    pub message: Option<Expr>,
}

/// The checks in the order in which they run, and then the other words of an attribute.
pub const WORDS: &[&str] = &[
    "transform",
    "present",
    "min",
    "max",
    "above",
    "below",
    "min_len",
    "max_len",
    "pattern",
    "one_of",
    "none_of",
    "with",
    "nested",
    "code",
    "message",
    "skip",
    "secret",
];
const FLAGS: &[&str] = &["present", "nested", "skip", "secret"];

impl Field {
    /// The first check of this name.
    pub fn check(&self, name: &str) -> Option<&Check> {
        self.checks.iter().find(|check| check.name == name)
    }

    /// Whether it is an input that may hold `#[inputs]` structs. Leaving out the plainest types saves the compiler
    /// from asking about them.
    pub fn may_hold_others(&self) -> bool {
        const PLAIN: &str =
            "bool char f32 f64 i8 i16 i32 i64 i128 isize u8 u16 u32 u64 u128 usize String";
        let name = type_name(&self.ty);
        !self.is_output && self.skip.is_none() && PLAIN.split(' ').all(|plain| plain != name)
    }
}

/// Takes our attributes off the fields, and reads them.
pub fn read(item: &mut ItemStruct, mistakes: &mut Mistakes) -> Vec<Field> {
    let numbered = item.fields.iter_mut().enumerate();
    numbered
        .map(|(index, field)| read_one(index, field, mistakes))
        .collect()
}

fn read_one(index: usize, field: &mut syn::Field, mistakes: &mut Mistakes) -> Field {
    let mut take = |name| -> Vec<Attribute> {
        field
            .attrs
            .extract_if(.., |attribute| attribute.path().is_ident(name))
            .collect()
    };
    let (inputs, outputs) = (take("input"), take("output"));
    let mut checks = Vec::from_iter(
        inputs
            .iter()
            .flat_map(|input| of_attribute(input, mistakes)),
    );
    checks.sort_by_key(|check| WORDS.iter().position(|word| *word == check.name));
    let skip = checks
        .extract_if(.., |check| check.name == "skip")
        .last()
        .map(|skip| skip.span);
    if let Some(span) = skip.filter(|_| !checks.is_empty()) {
        let message = "a skipped field is no input, so it takes no checks; remove them or `skip`";
        mistakes.add(syn::Ident::new("skip", span), message);
    }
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
            checks.clear();
        }
    }
    let (member, name) = match &field.ident {
        Some(ident) => (ident.clone().into(), ident.unraw().to_string()),
        None => (index.into(), index.to_string()),
    };
    let field = Field {
        member,
        name,
        ty: field.ty.clone(),
        is_output: !outputs.is_empty(),
        skip,
        checks,
        lints: lint_levels(&field.attrs).collect(),
    };
    for (low, high) in [
        ("min", "max"),
        ("min", "below"),
        ("above", "max"),
        ("above", "below"),
        ("min_len", "max_len"),
    ] {
        require_room(&field, low, high, mistakes);
    }
    field
}

fn of_attribute(attribute: &Attribute, mistakes: &mut Mistakes) -> Vec<Check> {
    if matches!(attribute.meta, Meta::Path(_)) {
        return Vec::new();
    }
    let tokens = attribute
        .meta
        .require_list()
        .map(|list| list.tokens.clone());
    let Ok(arguments) = tokens.and_then(NestedMeta::parse_meta_list) else {
        mistakes.add(attribute, "write checks as `#[input(min = 1, present)]`");
        return Vec::new();
    };
    let (mut checks, before) = (Vec::<Check>::new(), mistakes.count());
    for argument in &arguments {
        match of_argument(argument, mistakes) {
            Some(check) if checks.iter().any(|other| other.name == check.name) => {
                let message = format!(
                    "`{}` stands twice; remove one, or give it an `#[input(…)]` of its own",
                    check.name
                );
                mistakes.add(argument, message);
            }
            check => checks.extend(check),
        }
    }
    let [code, message] =
        ["code", "message"].map(|word| checks.extract_if(.., |check| check.name == word).last());
    let can_fail = |check: &Check| !["transform", "nested", "skip", "secret"].contains(&check.name);
    if let Some(word) = code.as_ref().or(message.as_ref())
        && !checks.iter().any(can_fail)
        && mistakes.count() == before
    {
        let hint =
            "the checks in its own `#[input(…)]`, and this has none; a nested struct words its own";
        mistakes.add(
            syn::Ident::new(word.name, word.span),
            format!("`{}` applies to {hint}", word.name),
        );
    }
    for check in checks.iter_mut().filter(|check| can_fail(check)) {
        [check.code, check.message] = [&code, &message].map(|word| word.as_ref()?.value.clone());
    }
    checks
}

fn of_argument(argument: &NestedMeta, mistakes: &mut Mistakes) -> Option<Check> {
    let NestedMeta::Meta(meta) = argument else {
        return mistakes.refuse(argument, "write checks as `#[input(min = 1, present)]`");
    };
    let Some(&name) = WORDS.iter().find(|word| meta.path().is_ident(word)) else {
        let name = source_text(meta.path().to_token_stream());
        return mistakes.refuse(
            meta.path(),
            format!("unknown check `{name}`; {}", suggest(&name, WORDS)),
        );
    };
    let value = match meta {
        Meta::Path(_) if FLAGS.contains(&name) => None,
        _ if FLAGS.contains(&name) => {
            return mistakes.refuse(meta, format!("`{name}` takes no value"));
        }
        Meta::NameValue(_) if name == "with" || name == "transform" => {
            let path = mistakes.keep(syn::Path::from_meta(meta))?;
            Some(syn::parse_quote!(#path))
        }
        Meta::NameValue(pair) => Some(pair.value.clone()),
        _ => return mistakes.refuse(meta, format!("write `{name} = …`")),
    };
    if let Some(pattern) = value.as_ref().filter(|_| name == "pattern")
        && let Err(why) = check_pattern(pattern)
    {
        return mistakes.refuse(pattern, why);
    }
    Some(Check {
        name,
        span: meta.path().span(),
        value,
        code: None,
        message: None,
    })
}

#[cfg(feature = "regex")]
fn check_pattern(pattern: &Expr) -> Result<(), String> {
    let Expr::Lit(syn::ExprLit {
        lit: Lit::Str(text),
        ..
    }) = ungroup(pattern)
    else {
        return Ok(());
    };
    // The check reads these classes as ASCII, so only that tells whether the pattern is too large.
    let small = [r"\w", r"\W", r"\d", r"\D"]
        .iter()
        .fold(text.value(), |pattern, class| {
            pattern.replace(class, "[0-9A-Z_a-z]")
        });
    let is_too_large = |error: &regex::Error| matches!(error, regex::Error::CompiledTooBig(_));
    let error = regex::Regex::new(&text.value()).err().filter(|error| {
        !is_too_large(error) || regex::Regex::new(&small).is_err_and(|error| is_too_large(&error))
    });
    error.map_or(Ok(()), |error| {
        let error = error.to_string();
        let why = error.rsplit("error: ").next().unwrap_or_default();
        Err(format!("this is no regular expression: {why}"))
    })
}

#[cfg(not(feature = "regex"))]
fn check_pattern(_: &Expr) -> Result<(), String> {
    Err("`pattern` needs cmdx's `regex` feature; turn it on in Cargo.toml".into())
}

/// Refuses two literal limits that leave no value between them.
fn require_room(field: &Field, low: &str, high: &str, mistakes: &mut Mistakes) {
    let limit = |name| field.check(name)?.value.as_ref();
    if let (Some(min), Some(max)) = (limit(low), limit(high))
        && let (Some(least), Some(most)) = (number(min), number(max))
    {
        let texts = [min, max].map(|limit| source_text(limit.to_token_stream()));
        let (relation, cure) = match low == "above" || high == "below" {
            _ if least > most => ("is above", "; swap them"),
            true if texts[0] == texts[1] => ("is the same as", ""),
            _ => return,
        };
        let [least, most] = texts;
        mistakes.add(
            min,
            format!("`{low}` ({least}) {relation} `{high}` ({most}), so no value can pass{cure}"),
        );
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
