//! Gathers every mistake, so that one does not hide the next.

use std::fmt::Display;

use proc_macro2::TokenStream;
use quote::ToTokens;

/// The errors of one expansion.
#[derive(Default)]
pub struct Mistakes(Vec<syn::Error>);

impl Mistakes {
    /// Reports `message` on the user's `tokens`.
    pub fn add(&mut self, tokens: impl ToTokens, message: impl Display) {
        self.push(syn::Error::new_spanned(tokens, message));
    }

    /// [`add`](Self::add), for a function that then gives up.
    pub fn refuse<T>(&mut self, tokens: impl ToTokens, message: impl Display) -> Option<T> {
        self.add(tokens, message);
        None
    }

    /// Keeps the error, and gives the value if there is none.
    pub fn keep<T>(&mut self, result: Result<T, impl Into<syn::Error>>) -> Option<T> {
        result.map_err(|error| self.push(error.into())).ok()
    }

    /// How many errors there are so far, to tell whether a check added any.
    pub fn count(&self) -> usize {
        self.0.len()
    }

    fn push(&mut self, error: syn::Error) {
        self.0.push(error);
    }
}

impl ToTokens for Mistakes {
    fn to_tokens(&self, tokens: &mut TokenStream) {
        let mut errors: Vec<_> = self.0.iter().collect();
        errors.sort_by_key(|error| error.span().start());
        tokens.extend(errors.into_iter().map(syn::Error::to_compile_error));
    }
}

/// "did you mean `x`?" if a candidate is close, and otherwise the whole list.
pub fn suggest(word: &str, candidates: &[&str]) -> String {
    let word = word.to_lowercase();
    let scored = candidates.iter().map(|&candidate| {
        let overlaps = candidate.ends_with(&format!("_{word}"))
            || candidate.len() > 3 && word.starts_with(candidate);
        let score = strsim::normalized_damerau_levenshtein(&word, candidate);
        (if overlaps { score.max(0.7) } else { score }, candidate)
    });
    match scored.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((score, closest)) if score >= 0.6 => format!("did you mean `{closest}`?"),
        _ => format!("expected one of `{}`", candidates.join("`, `")),
    }
}
