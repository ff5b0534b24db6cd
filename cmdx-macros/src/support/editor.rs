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

    /// Whether a token in this place is the first copy of one of the user's.
    fn claim(&mut self, place: &str, token: &TokenTree) -> bool {
        let (Some(texts), text) = (self.leaves.get_mut(place), token.to_string()) else {
            return false;
        };
        let position = texts.iter().position(|own| *own == text);
        position.map(|at| texts.swap_remove(at)).is_some()
    }

    fn respan(&mut self, tokens: TokenStream) -> TokenStream {
        let respan = |mut token: TokenTree| {
            let place = place(token.span());
            let is_own = match &token {
                TokenTree::Group(group) => {
                    let span = self.openings.get(&place).copied().unwrap_or(group.span());
                    token = spanned(group.delimiter(), self.respan(group.stream()), span).into();
                    false
                }
                leaf => self.claim(&place, leaf),
            };
            if !is_own && self.leaves.contains_key(&place) {
                token.set_span(token.span().located_at(Span::call_site()));
            }
            token
        };
        tokens.into_iter().map(respan).collect()
    }
}
