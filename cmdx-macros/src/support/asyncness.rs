//! Sync or async.

use syn::{Expr, ExprClosure};

use super::spelling::ungroup;

/// Whether code blocks or awaits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Colour {
    Sync,
    Async,
}

impl Colour {
    /// The colour of a function or closure.
    pub fn of(asyncness: Option<syn::Token![async]>) -> Self {
        asyncness.map_or(Self::Sync, |_| Self::Async)
    }
}

/// `async |…| …` and `|…| async { … }` are both async.
pub fn closure_colour(closure: &ExprClosure) -> Colour {
    match ungroup(&closure.body) {
        Expr::Async(_) => Colour::Async,
        _ => Colour::of(closure.asyncness),
    }
}
