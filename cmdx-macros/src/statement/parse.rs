//! Splits a statement into its arguments, and carries on after a malformed one.

use proc_macro2::{Delimiter, Ident, Spacing, TokenStream, TokenTree};
use quote::{ToTokens, quote};
use syn::ext::IdentExt;
use syn::parse::discouraged::Speculative;
use syn::parse::{ParseStream, Parser};
use syn::punctuated::Punctuated;
use syn::{Expr, Pat, Path, PathArguments, Token, Type, bracketed, token};

use super::Kind;
use crate::support::mistakes::Mistakes;
use crate::support::spelling::ungroup;

/// A statement whose arguments have syntax but no meaning yet.
pub struct Statement {
    pub kind: Kind,
    pub kind_token: Ident,
    pub subjects: Vec<Value>,
    pub options: Vec<(Ident, Value)>,
}

/// One argument, with the tokens that it was typed as.
pub struct Value {
    pub form: Form,
    tokens: TokenStream,
}

/// An argument's syntax.
pub enum Form {
    /// `<Type>`.
    Type(Type),
    /// A bare path, to be read by position and case.
    Path(Path),
    List(Vec<Value>),
    Expr(Expr),
    /// In `on:`, a pattern of this variant or struct.
    Pattern(Path),
    /// A malformed argument, which has already been reported.
    Malformed,
}

impl ToTokens for Value {
    fn to_tokens(&self, tokens: &mut TokenStream) {
        self.tokens.to_tokens(tokens);
    }
}

/// Parses the inside of a `register!` or `deregister!`.
pub fn statement(call: &syn::Macro, mistakes: &mut Mistakes) -> Option<Statement> {
    let parser = |input: ParseStream<'_>| {
        let statement = arguments(call, input, mistakes);
        input.parse::<TokenStream>()?;
        Ok(statement)
    };
    let result = parser.parse2(call.tokens.clone());
    mistakes.keep(result)?
}

fn arguments(
    call: &syn::Macro,
    input: ParseStream<'_>,
    mistakes: &mut Mistakes,
) -> Option<Statement> {
    let colon = input.parse::<Option<Token![:]>>().ok()?;
    let Ok(kind_token) = input.call(Ident::parse_any) else {
        let message = "start with what to register: `middleware`, an event such as `on_success`, \
                       `retry`, `deprecation` or `telemetry`";
        return mistakes.refuse(call, message);
    };
    if colon.is_some() {
        let message = format!("Rust has no symbols: write `{kind_token}`, without the colon");
        mistakes.add(quote!(#colon #kind_token), message);
    }
    let mut statement = Statement {
        kind: Kind::read(&kind_token, mistakes)?,
        kind_token,
        subjects: Vec::new(),
        options: Vec::new(),
    };
    while !input.is_empty() {
        if input.parse::<Token![,]>().is_err() {
            return mistakes.refuse(input.parse::<TokenTree>().ok(), "expected `,` before this");
        }
        if input.is_empty() {
            break;
        }
        match key(input, mistakes) {
            Some(key) if at_end(input) => mistakes.add(&key, format!("`{key}:` needs a value")),
            Some(key) => {
                let value = value(input, key == "on", mistakes);
                statement.options.push((key, value));
            }
            None => statement.subjects.push(value(input, false, mistakes)),
        }
    }
    Some(statement)
}

/// `name:` or `name =`, which rustfmt can format, or a spelling from Ruby that can only mean that.
fn key(input: ParseStream<'_>, mistakes: &mut Mistakes) -> Option<Ident> {
    let fork = input.fork();
    let symbol = !fork.peek(Token![::]) && fork.parse::<Token![:]>().is_ok();
    let key = fork.call(Ident::parse_any).ok()?.unraw();
    if fork.peek(Token![::]) || fork.peek(Token![==]) {
        return None;
    }
    if fork.parse::<Token![=>]>().is_ok() {
        mistakes.add(&key, format!("write options with a colon: `{key}: …`"));
    } else if symbol || fork.parse::<Token![:]>().is_err() && fork.parse::<Token![=]>().is_err() {
        return None;
    }
    input.advance_to(&fork);
    Some(key)
}

fn at_end(input: ParseStream<'_>) -> bool {
    input.is_empty() || input.peek(Token![,])
}

fn value(input: ParseStream<'_>, takes_patterns: bool, mistakes: &mut Mistakes) -> Value {
    let start = input.cursor();
    let is_symbol = input.peek(Token![:]) && !input.peek(Token![::]);
    let result = form(input, takes_patterns, mistakes);
    if result.is_err() {
        while !at_end(input) && input.parse::<TokenTree>().is_ok() {}
    }
    let mut tokens = TokenStream::new();
    let mut cursor = start;
    while let Some((token, next)) = cursor.token_tree().filter(|_| cursor < input.cursor()) {
        tokens.extend([token]);
        cursor = next;
    }
    let form = if is_symbol {
        let name = tokens.to_string().replace([':', '?', '!', ' '], "");
        let fix = match &*name {
            "warn" | "error" => format!("`{name}`, without the colon"),
            _ => format!("the method's path, `Self::{name}`"),
        };
        mistakes.refuse(&tokens, format!("Rust has no symbols: write {fix}"))
    } else {
        mistakes.keep(result)
    };
    let form = form.unwrap_or(Form::Malformed);
    Value { form, tokens }
}

fn form(
    input: ParseStream<'_>,
    takes_patterns: bool,
    mistakes: &mut Mistakes,
) -> syn::Result<Form> {
    if takes_patterns && let Some(path) = whole(input, pattern) {
        return Ok(Form::Pattern(path));
    }
    if let Some(ty) = whole(input, angled_type) {
        return Ok(Form::Type(ty));
    }
    if let Some(mut path) = whole(input, |input| input.parse::<Path>()) {
        // With a turbofish, the path is valid as a type and as an expression.
        for segment in &mut path.segments {
            if let PathArguments::AngleBracketed(arguments) = &mut segment.arguments {
                arguments.colon2_token = Some(Token![::](arguments.lt_token.span));
            }
        }
        return Ok(Form::Path(path));
    }
    if input.peek(token::Bracket)
        && let Some(list) = whole(input, bracketed_tokens)
    {
        return Ok(Form::List(items(list, takes_patterns, mistakes)?));
    }
    let fork = input.fork();
    let expr = fork.parse::<Expr>()?;
    input.advance_to(&fork);
    Ok(Form::Expr(ungroup(&expr).clone()))
}

/// Parses a whole argument, or nothing.
fn whole<T>(input: ParseStream<'_>, parser: fn(ParseStream<'_>) -> syn::Result<T>) -> Option<T> {
    let fork = input.fork();
    let parsed = parser(&fork).ok().filter(|_| at_end(&fork))?;
    input.advance_to(&fork);
    Some(parsed)
}

/// The path of a pattern with parentheses or braces, which may have alternatives and a guard.
fn pattern(input: ParseStream<'_>) -> syn::Result<Path> {
    let mut pattern = Pat::parse_multi(input)?;
    if input.parse::<Option<Token![if]>>()?.is_some() {
        input.parse::<Expr>()?;
    }
    if let Pat::Or(alternatives) = &pattern
        && let Some(first) = alternatives.cases.first()
    {
        pattern = first.clone();
    }
    match pattern {
        Pat::TupleStruct(pattern) => Ok(pattern.path),
        Pat::Struct(pattern) => Ok(pattern.path),
        _ => Err(input.error("expected a pattern")),
    }
}

fn angled_type(input: ParseStream<'_>) -> syn::Result<Type> {
    input.parse::<Token![<]>()?;
    let ty = input.parse()?;
    input.parse::<Token![>]>()?;
    Ok(ty)
}

fn bracketed_tokens(input: ParseStream<'_>) -> syn::Result<TokenStream> {
    let content;
    bracketed!(content in input);
    content.parse()
}

fn items(
    list: TokenStream,
    takes_patterns: bool,
    mistakes: &mut Mistakes,
) -> syn::Result<Vec<Value>> {
    let parser = |input: ParseStream<'_>| {
        let mut items = Punctuated::<Value, Token![,]>::new();
        while !input.is_empty() {
            items.push_value(value(input, takes_patterns, mistakes));
            if !input.is_empty() {
                items.push_punct(input.parse()?);
            }
        }
        Ok(items.into_iter().collect())
    };
    parser.parse2(list)
}

/// The capitalized names that begin a statement's subjects and list items, even in a malformed one.
pub fn leading_names(tokens: TokenStream) -> Vec<Ident> {
    let tokens: Vec<_> = tokens.into_iter().collect();
    if tokens
        .first()
        .is_some_and(|kind| kind.to_string() == "deprecation")
    {
        return Vec::new();
    }
    let mut names = Vec::new();
    for argument in tokens.split(|token| token.to_string() == ",").skip(1) {
        match argument {
            [.., TokenTree::Group(list)] if list.delimiter() == Delimiter::Bracket => {
                let items = list.stream();
                names.extend(leading_names(quote!(, #items)));
            }
            [_, TokenTree::Punct(colon), ..] if colon.spacing() == Spacing::Alone => {}
            [TokenTree::Ident(name), ..] if name.to_string().starts_with(char::is_uppercase) => {
                names.push(name.clone())
            }
            _ => {}
        }
    }
    names
}

/// Each argument after the first that is an expression, without its key, even in a malformed statement.
pub fn expressions(tokens: TokenStream) -> Vec<Expr> {
    let parser = |input: ParseStream<'_>| {
        let (mut found, unheard) = (Vec::new(), &mut Mistakes::default());
        while !input.is_empty() {
            if input.parse::<TokenTree>()?.to_string() == "," {
                key(input, unheard);
                found.extend(whole(input, |input| input.parse::<Expr>()));
            }
        }
        Ok(found)
    };
    parser.parse2(tokens).unwrap_or_default()
}
