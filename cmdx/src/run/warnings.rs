//! Warnings that generated code gives. On stable Rust, only a deprecation can warn.

/// The traits that generated code needs in scope, imported with no names so that they hide none of
/// the user's.
pub mod autoref {
    pub use super::Misplaced as _;
}

/// A function that stands outside the attribute that it needs.
pub trait Misplaced {
    /// Gives a warning wherever it is used.
    #[deprecated = "this task's `validate` is never called, since it is in another impl: move it into the impl under `#[task]`"]
    const VALIDATE: () = ();

    /// Gives a warning wherever it is used.
    #[deprecated = "this task's `rollback` is never called, since it is in another impl: move it into the impl under `#[task]`"]
    const ROLLBACK: () = ();

    /// Gives a warning wherever it is used.
    #[deprecated = "this file has a plain function of this name; write `#[middleware]` above it to register it"]
    const PLAIN_FUNCTION: () = ();
}

impl Misplaced for () {}
