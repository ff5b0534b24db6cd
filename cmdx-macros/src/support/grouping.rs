//! Keeps the grouping of a `macro_rules!` fragment.
//!
//! `$unit * count` reaches an attribute with an invisible group around `$unit`, which rustc ignores
//! once it has passed through a macro. So the group becomes parentheses wherever they could matter.

use proc_macro2::{Delimiter, Group, Span, TokenStream, TokenTree};
use syn::Expr;

use super::site::at;

/// The tokens, with parentheses for each compound expression that stands next to an operator.
pub fn make_visible(tokens: TokenStream) -> TokenStream {
    rewrite(&tokens, &mut |before, group, after| {
        let inside = || make_visible(group.stream());
        let matters = group.delimiter() == Delimiter::None
            && (binds_on_the_left(before) || binds_on_the_right(after))
            && syn::parse2(group.stream()).is_ok_and(|expr| is_compound(&expr));
        // The parentheses have the macro's own span, so that `unused_parens` does not warn of them.
        matters.then(|| spanned(Delimiter::Parenthesis, inside(), at(group.span())))
    })
    .unwrap_or(tokens)
}

/// Decides on a group, given the tokens before and after it.
pub type Replace<'a> = dyn FnMut(&[TokenTree], &Group, &[TokenTree]) -> Option<Group> + 'a;

/// Replaces groups at any depth; `None` if there was none to replace. The rest keep their spans.
pub fn rewrite(tokens: &TokenStream, replace: &mut Replace<'_>) -> Option<TokenStream> {
    let (mut tokens, mut is_changed): (Vec<_>, _) = (tokens.clone().into_iter().collect(), false);
    for index in 0..tokens.len() {
        let TokenTree::Group(group) = &tokens[index] else {
            continue;
        };
        let new = replace(&tokens[..index], group, &tokens[index + 1..]).or_else(|| {
            rewrite(&group.stream(), replace)
                .map(|inside| spanned(group.delimiter(), inside, group.span()))
        });
        if let Some(new) = new {
            (tokens[index], is_changed) = (new.into(), true);
        }
    }
    is_changed.then(|| tokens.into_iter().collect())
}

/// A group with this span.
pub fn spanned(delimiter: Delimiter, inside: TokenStream, span: Span) -> Group {
    let mut group = Group::new(delimiter, inside);
    group.set_span(span);
    group
}

fn symbol(token: &TokenTree) -> Option<char> {
    match token {
        TokenTree::Punct(punct) => Some(punct.as_char()),
        _ => None,
    }
}

fn binds_on_the_left(before: &[TokenTree]) -> bool {
    let mut tail = before.iter().rev().map(symbol);
    match (tail.next().flatten(), tail.next().flatten()) {
        (Some('>'), Some('=' | '-')) => false,
        (Some('='), earlier) => matches!(earlier, Some('=' | '!' | '<' | '>' | '.')),
        (Some(last), _) => !matches!(last, ',' | ';' | ':' | '#'),
        (None, _) => {
            matches!(before, [.., reference, TokenTree::Ident(word)] if word == "mut" && symbol(reference) == Some('&'))
        }
    }
}

fn binds_on_the_right(after: &[TokenTree]) -> bool {
    match after {
        [TokenTree::Group(call), ..] => matches!(
            call.delimiter(),
            Delimiter::Parenthesis | Delimiter::Bracket
        ),
        [TokenTree::Ident(word), ..] => word == "as",
        [first, rest @ ..] if symbol(first) == Some('=') => {
            rest.first().and_then(symbol) == Some('=')
        }
        [first, ..] => symbol(first).is_some_and(|first| !matches!(first, ',' | ';' | ':')),
        [] => false,
    }
}

fn is_compound(expr: &Expr) -> bool {
    match expr {
        Expr::Group(group) => is_compound(&group.expr),
        Expr::Binary(_)
        | Expr::Cast(_)
        | Expr::Closure(_)
        | Expr::Range(_)
        | Expr::Reference(_)
        | Expr::Unary(_) => true,
        _ => false,
    }
}
