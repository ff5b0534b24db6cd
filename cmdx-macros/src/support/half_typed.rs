//! Bodies with a syntax error. rustc reports those itself, so the macros pass them through unread.

use proc_macro2::{Delimiter, Group, TokenStream, TokenTree};
use quote::quote;

use super::grouping::{rewrite, spanned};

const MARKER: &str = "__cmdx_half_typed";

/// Hides each function's or closure's body that does not parse in a macro call, which does.
pub fn hide(tokens: &TokenStream) -> Option<TokenStream> {
    rewrite(tokens, &mut |before, group, _| {
        let owner = owner_of_body(before).filter(|_| group.delimiter() == Delimiter::Brace)?;
        let (marker, inside) = (quote::format_ident!("{MARKER}"), group.stream());
        let call = match owner {
            Owner::Function => quote!(#marker! { #inside }),
            // A statement's closure moves into generated code, which must stay whole.
            Owner::Closure => quote!(__cmdx::as_written! { #inside }),
        };
        let is_broken = syn::parse2::<syn::Block>(quote!(#group)).is_err();
        is_broken.then(|| spanned(Delimiter::Brace, call, group.span()))
    })
}

/// Puts back the functions' bodies that [`hide`] hid, so that an editor still sees them.
pub fn restore(tokens: TokenStream) -> TokenStream {
    rewrite(&tokens, &mut |_, group, _| {
        let mut inside: Vec<_> = group.stream().into_iter().collect();
        let at = inside
            .iter()
            .position(|token| matches!(token, TokenTree::Ident(name) if name == MARKER))?;
        let TokenTree::Group(body) = inside.get(at + 2)? else {
            return None;
        };
        inside.splice(at..at + 3, body.stream());
        Some::<Group>(spanned(
            group.delimiter(),
            inside.into_iter().collect(),
            group.span(),
        ))
    })
    .unwrap_or(tokens)
}

/// Puts a name after each dangling `.` or `::` in the item's statements and `#[input]`s, and a `;` after
/// each statement that lacks one, so that they parse and an editor can complete them.
pub fn finish_statements(item: TokenStream) -> TokenStream {
    let finished = rewrite(&item, &mut |before, group, _| {
        (starts_input(before) || starts_statement(before)).then(|| finish(group))
    });
    let end_all = |token| match token {
        TokenTree::Group(body) if body.delimiter() == Delimiter::Brace => {
            spanned(Delimiter::Brace, end_statements(body.stream()), body.span()).into()
        }
        token => token,
    };
    finished.unwrap_or(item).into_iter().map(end_all).collect()
}

/// Whether the group after these tokens has the arguments of an `#[input]`.
pub fn starts_input(before: &[TokenTree]) -> bool {
    matches!(before, [TokenTree::Ident(name)] if name == "input")
}

/// Whether the group after these tokens has the arguments of a `register!` or a `deregister!`.
pub fn starts_statement(before: &[TokenTree]) -> bool {
    matches!(before, [.., TokenTree::Ident(name), TokenTree::Punct(_)] if name == "register" || name == "deregister")
}

fn end_statements(body: TokenStream) -> TokenStream {
    let (tokens, mut ended) = (Vec::from_iter(body), TokenStream::new());
    for (index, token) in tokens.iter().enumerate() {
        ended.extend([token.clone()]);
        let needs_end = starts_statement(&tokens[..index])
            && matches!(token, TokenTree::Group(group) if group.delimiter() != Delimiter::Brace);
        let has_end =
            matches!(tokens.get(index + 1), Some(TokenTree::Punct(mark)) if mark.as_char() == ';');
        if needs_end && !has_end {
            ended.extend(quote!(;));
        }
    }
    ended
}

fn finish(group: &Group) -> Group {
    let (mut finished, mut tokens) = (TokenStream::new(), group.stream().into_iter().peekable());
    let mut marks = String::new();
    while let Some(token) = tokens.next() {
        match &token {
            TokenTree::Punct(mark) => marks.push(mark.as_char()),
            _ => marks.clear(),
        }
        finished.extend([match &token {
            TokenTree::Group(inner) => finish(inner).into(),
            _ => token,
        }]);
        let dangles = marks.ends_with("::") || marks.ends_with('.') && !marks.ends_with("..");
        if dangles
            && tokens
                .peek()
                .is_none_or(|next| [",", ";"].contains(&&*next.to_string()))
        {
            finished.extend(quote!(half_typed));
        }
    }
    spanned(group.delimiter(), finished, group.span())
}

enum Owner {
    Function,
    Closure,
}

fn owner_of_body(before: &[TokenTree]) -> Option<Owner> {
    let is = |token: &TokenTree, texts: &[&str]| {
        !matches!(token, TokenTree::Group(_)) && texts.contains(&&*token.to_string())
    };
    let ends_item = |token: &TokenTree| {
        is(token, &[";"])
            || matches!(token, TokenTree::Group(group) if group.delimiter() == Delimiter::Brace)
    };
    let head: Vec<_> = before
        .iter()
        .rev()
        .take_while(|token| !ends_item(token))
        .collect();
    let is_function = head
        .windows(2)
        .any(|pair| is(pair[1], &["fn"]) && matches!(pair[0], TokenTree::Ident(_)));
    let has_closure_type = head.iter().any(|token| is(token, &["|"]))
        && head
            .windows(2)
            .any(|pair| is(pair[1], &["-"]) && is(pair[0], &[">"]));
    let is_closure = has_closure_type
        || before
            .last()
            .is_some_and(|last| is(last, &["|", "async", "move"]));
    is_function
        .then_some(Owner::Function)
        .or(is_closure.then_some(Owner::Closure))
}
