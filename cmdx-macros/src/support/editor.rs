//! Spans for an editor.
//!
//! Generated tokens borrow the places of the user's, so that the compiler's errors point there. But
//! rust-analyzer takes each token in such a place for the user's own, and would hover, rename and complete
//! the wrong one. So for it alone, each of the user's tokens keeps its span once, and no other token has it.

use std::collections::HashMap;
use std::sync::LazyLock;

use proc_macro2::{Span, TokenStream, TokenTree};

use super::grouping::spanned;
use super::site::at;

/// Whether rust-analyzer is expanding, and not the compiler. It does that in a server of its own.
pub fn is_expanding() -> bool {
    static IS_SERVER: LazyLock<bool> = LazyLock::new(|| {
        let program = std::env::current_exe().unwrap_or_default();
        program
            .file_name()
            .is_some_and(|name| name.to_string_lossy().contains("rust-analyzer"))
    });
    *IS_SERVER
}

/// The first span for the compiler, and the token's `own` for an editor.
pub fn for_compiler(span: Span, own: Span) -> Span {
    if is_expanding() { own } else { span }
}

/// Leaves each span of `input` on the first copy of its token in `output`, and takes it off all others.
pub fn keep_spans_once(input: TokenStream, output: TokenStream) -> TokenStream {
    let mut owners = Owners::default();
    owners.read(input);
    owners.respan(output)
}

/// The user's tokens, by their spans.
#[derive(Default)]
struct Owners {
    /// The texts of the tokens that have a span and have not been emitted. What a `macro_rules!` writes may
    /// share one.
    leaves: HashMap<String, Vec<String>>,
    /// The span of each group's opening delimiter. A group that a macro rebuilds can have only one span, and
    /// with the whole of it each delimiter would stand for every token inside.
    openings: HashMap<String, Span>,
}

/// A span has no `Eq`, so its `Debug` text stands for it, without its hygiene.
fn place(span: Span) -> String {
    format!("{:?}", at(span))
}

impl Owners {
    fn read(&mut self, tokens: TokenStream) {
        for token in tokens {
            let place = place(token.span());
            match token {
                TokenTree::Group(group) => {
                    self.openings.insert(place, group.span_open());
                    self.read(group.stream());
                }
                leaf => self.leaves.entry(place).or_default().push(leaf.to_string()),
            }
        }
    }

    fn respan(&mut self, tokens: TokenStream) -> TokenStream {
        let respan = |mut token: TokenTree| {
            let (place, mut is_own) = (place(token.span()), false);
            let owners = self.leaves.get_mut(&place);
            let is_borrowed = owners.is_some();
            if let Some(owners) = owners.filter(|_| !matches!(token, TokenTree::Group(_))) {
                let position = owners.iter().position(|text| *text == token.to_string());
                is_own = position
                    .map(|position| owners.swap_remove(position))
                    .is_some();
            }
            if let TokenTree::Group(group) = &token {
                let span = self.openings.get(&place).copied().unwrap_or(group.span());
                token = spanned(group.delimiter(), self.respan(group.stream()), span).into();
            }
            if is_borrowed && !is_own {
                token.set_span(token.span().located_at(Span::call_site()));
            }
            token
        };
        tokens.into_iter().map(respan).collect()
    }
}
