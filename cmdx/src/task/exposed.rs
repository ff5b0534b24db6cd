//! The warning about an `#[output]` that serde fills. On stable Rust, only a deprecation can warn.

use std::marker::PhantomData;

use serde_core::Deserialize;

/// For a task whose derive the macro can see.
#[deprecated = "serde fills this `#[output]` field from its input, so a request can set it before `work` runs: add `#[serde(skip)]`, or `#[allow(deprecated)]` if you mean it"]
pub const fn output_is_read_from_the_request() {}

/// For any other task, since a derive above the attribute is hidden from it.
pub struct Exposed<T>(pub PhantomData<T>);

impl<'de, T: Deserialize<'de>> Exposed<T> {
    /// Hides [`NotDeserialized`]'s method.
    #[deprecated = "serde fills this `#[output]` field from its input, so a request can set it before `work` runs: add `#[serde(skip)]`, or `#[allow(deprecated)]` if you mean it"]
    pub fn output_is_read_from_the_request(self) {}
}

/// [`Exposed`] for a task that serde cannot read.
pub trait NotDeserialized: Sized {
    /// Does not warn.
    fn output_is_read_from_the_request(self) {}
}

impl<T> NotDeserialized for Exposed<T> {}
