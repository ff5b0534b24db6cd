//! Warnings that generated code gives. On stable Rust, only a deprecation can warn.

use std::marker::PhantomData;

use serde_core::Deserialize;

/// The traits that generated code needs in scope, imported with no names so that they hide none of
/// the user's.
pub mod autoref {
    pub use super::{Deserialized as _, Misplaced as _, NotDeserialized as _};
}

/// Asks whether serde reads the task `T`, since a derive above the attribute is hidden from it.
pub struct Exposed<T>(pub PhantomData<T>);

/// Chosen if serde reads the task.
pub trait Deserialized: Sized {
    /// Gives a warning wherever it is used.
    #[deprecated = "serde fills this `#[output]` field from its input, so a request can set it before `work` runs: add `#[serde(skip)]`, or `#[allow(deprecated)]` if you mean it"]
    fn output_is_read_from_the_request(self) {}
}

impl<'de, T: Deserialize<'de>> Deserialized for Exposed<T> {}

/// Chosen if serde does not read the task. The `&` makes this the second choice.
pub trait NotDeserialized: Sized {
    /// Does nothing, and gives no warning.
    fn output_is_read_from_the_request(self) {}
}

impl<T> NotDeserialized for &Exposed<T> {}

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
