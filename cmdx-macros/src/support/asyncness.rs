//! Sync or async.

use syn::{Expr, ExprClosure};

use super::spelling::ungroup;

/// Whether code blocks or awaits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Asyncness {
    Sync,
    Async,
}

impl Asyncness {
    /// Reads the `async` keyword of a function or closure.
    pub fn of(asyncness: Option<syn::Token![async]>) -> Self {
        asyncness.map_or(Self::Sync, |_| Self::Async)
    }
}

/// `async |…| …` and `|…| async { … }` are both async.
pub fn closure_asyncness(closure: &ExprClosure) -> Asyncness {
    match ungroup(&closure.body) {
        Expr::Async(_) => Asyncness::Async,
        _ => Asyncness::of(closure.asyncness),
    }
}
