//! What can be read from tokens alone: a macro sees no types.

use proc_macro2::{Delimiter, Ident, LineColumn, Span, TokenStream, TokenTree};
use quote::ToTokens;
use syn::ext::IdentExt;
use syn::{Expr, GenericArgument, ImplItemMacro, Path, PathArguments, Stmt, Type, parse_quote};

/// The naming convention that an identifier follows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Case {
    Lower,
    Camel,
    Upper,
}

/// Reads the case. A lone capital, as in `A` or `T1`, is a type.
pub fn case(ident: &Ident) -> Case {
    let name = ident.unraw().to_string();
    let letters: Vec<char> = name
        .chars()
        .filter(|letter| letter.is_alphabetic())
        .collect();
    match letters[..] {
        [first, ..] if !first.is_uppercase() => Case::Lower,
        [_, _, ..] if letters.iter().all(|letter| letter.is_uppercase()) => Case::Upper,
        _ => Case::Camel,
    }
}

/// The case of a path's last segment.
pub fn last_case(path: &Path) -> Case {
    path.segments
        .last()
        .map_or(Case::Lower, |last| case(&last.ident))
}

/// A path's last segment, as people read it.
pub fn last_name(path: &Path) -> String {
    let last = path.segments.last();
    last.map(|last| last.ident.unraw().to_string())
        .unwrap_or_default()
}

/// A type's own name, without its path or arguments.
pub fn type_name(ty: &Type) -> String {
    match ungroup_type(ty) {
        Type::Path(ty) => last_name(&ty.path),
        other => source_text(other.to_token_stream()),
    }
}

/// A type's arguments, other than lifetimes.
pub fn type_arguments(ty: &Type) -> Vec<&GenericArgument> {
    let Type::Path(ty) = ungroup_type(ty) else {
        return Vec::new();
    };
    let Some(PathArguments::AngleBracketed(list)) =
        ty.path.segments.last().map(|last| &last.arguments)
    else {
        return Vec::new();
    };
    list.args
        .iter()
        .filter(|argument| !matches!(argument, GenericArgument::Lifetime(_)))
        .collect()
}

/// Whether a type has a `_` in it, as in `Needs<_>`.
pub fn has_wildcard(ty: &Type) -> bool {
    !mentions(ty, &["_".to_owned()]).is_empty()
}

/// `Type` in `Type::member`; nothing for `module::item`.
pub fn owner(path: &Path) -> Option<Path> {
    let count = path.segments.len().checked_sub(1)?;
    let owner = Path {
        leading_colon: path.leading_colon,
        segments: path.segments.iter().take(count).cloned().collect(),
    };
    (last_case(&owner) != Case::Lower).then_some(owner)
}

/// The type that an expression's head names: `Timeout` in `Timeout::secs(15).quiet()`.
pub fn head_type(expr: &Expr) -> Option<Type> {
    let of_path = |path: &Path, is_constructor: bool| {
        let itself = || (is_constructor && last_case(path) != Case::Lower).then(|| path.clone());
        let path = owner(path).or_else(itself)?;
        (!path.is_ident("Default")).then(|| parse_quote!(#path))
    };
    match expr {
        Expr::Group(group) => head_type(&group.expr),
        Expr::Paren(paren) => head_type(&paren.expr),
        Expr::MethodCall(call) => head_type(&call.receiver),
        Expr::Struct(literal) => of_path(&literal.path, true),
        Expr::Call(call) => match ungroup(&call.func) {
            Expr::Path(function) => match &function.qself {
                Some(qself) => Some((*qself.ty).clone()),
                None => of_path(&function.path, true),
            },
            _ => None,
        },
        Expr::Path(value) => of_path(&value.path, last_case(&value.path) == Case::Camel),
        Expr::Const(syn::ExprConst { block, .. }) | Expr::Block(syn::ExprBlock { block, .. }) => {
            match block.stmts.last()? {
                Stmt::Expr(last, None) => head_type(last),
                _ => None,
            }
        }
        _ => None,
    }
}

/// Looks through the invisible group around a `macro_rules!` fragment.
pub fn ungroup(expr: &Expr) -> &Expr {
    match expr {
        Expr::Group(group) => ungroup(&group.expr),
        other => other,
    }
}

/// [`ungroup`] for a type.
pub fn ungroup_type(ty: &Type) -> &Type {
    match ty {
        Type::Group(group) => ungroup_type(&group.elem),
        other => other,
    }
}

/// Every use of one of `names`, other than as a field, a method or the tail of a path.
pub fn mentions(tokens: impl ToTokens, names: &[String]) -> Vec<Ident> {
    let mut found = Vec::new();
    let mut before = String::new();
    for token in tokens.into_token_stream() {
        match &token {
            TokenTree::Punct(punct) => {
                before.push(punct.as_char());
                continue;
            }
            TokenTree::Group(group) => found.extend(mentions(group.stream(), names)),
            TokenTree::Ident(ident) => {
                let is_member = before == "." || before == "?." || before.ends_with("::");
                let tick = if before.ends_with('\'') { "'" } else { "" };
                if !is_member && names.contains(&format!("{tick}{ident}")) {
                    found.push(ident.clone());
                }
            }
            TokenTree::Literal(_) => {}
        }
        before.clear();
    }
    found
}

/// The names of an item's generic parameters, as [`mentions`] takes them.
pub fn parameter_names(generics: &syn::Generics) -> Vec<String> {
    let lifetimes = generics.lifetimes().map(|param| param.lifetime.to_string());
    let types = generics.type_params().map(|param| param.ident.to_string());
    let consts = generics.const_params().map(|param| param.ident.to_string());
    lifetimes.chain(types).chain(consts).collect()
}

/// Whether the type names a lifetime other than `'static`.
pub fn borrows(ty: &syn::Type) -> bool {
    let text = source_text(ty.to_token_stream());
    text.replace("'static", "").contains('\'')
}

/// Tokens on one line, spaced as they were typed.
pub fn source_text(tokens: TokenStream) -> String {
    let mut writer = Writer::default();
    writer.stream(tokens);
    writer.text
}

#[derive(Default)]
struct Writer {
    text: String,
    end: Option<LineColumn>,
    /// The last piece was punctuation that the next one is part of.
    joint: bool,
}

impl Writer {
    fn stream(&mut self, tokens: TokenStream) {
        for token in tokens {
            let TokenTree::Group(group) = &token else {
                self.piece(&token.to_string(), token.span());
                self.joint = matches!(&token, TokenTree::Punct(punct) if punct.spacing() == proc_macro2::Spacing::Joint);
                continue;
            };
            let (open, close) = match group.delimiter() {
                Delimiter::Parenthesis => ("(", ")"),
                Delimiter::Brace => ("{", "}"),
                Delimiter::Bracket => ("[", "]"),
                Delimiter::None => {
                    self.stream(group.stream());
                    continue;
                }
            };
            self.piece(open, group.span_open());
            self.stream(group.stream());
            self.piece(close, group.span_close());
        }
    }

    fn piece(&mut self, text: &str, span: Span) {
        if !self.joint && self.end.is_some_and(|end| end != span.start()) {
            self.text.push(' ');
        }
        self.text.push_str(text);
        self.end = Some(span.end());
        self.joint = false;
    }
}

/// Which macro a statement is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verb {
    Register,
    Deregister,
}

/// Recognises a statement by the last segment of its path.
pub fn verb(call: &ImplItemMacro) -> Option<Verb> {
    match &call.mac.path.segments.last()?.ident {
        name if name == "register" => Some(Verb::Register),
        name if name == "deregister" => Some(Verb::Deregister),
        _ => None,
    }
}
