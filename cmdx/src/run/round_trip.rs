//! Whether JSON brings a result back as it is.

use std::any::Any;
use std::marker::PhantomData;

use serde_core::Serialize;
use serde_core::de::{DeserializeOwned, Error as _};

use crate::support::canonical;

/// The value as JSON text, and what comes back from that.
pub(super) fn through_text<V: Serialize + DeserializeOwned>(
    value: &V,
) -> serde_json::Result<(String, V)> {
    let text = serde_json::to_string(value)?;
    let restored = check(value, serde_json::from_str(&text))?;
    Ok((text, restored))
}

/// JSON writes infinity and `Some(None)` as `null`, and may read that as another value.
pub(super) fn check<V: Serialize>(
    value: &V,
    restored: serde_json::Result<V>,
) -> serde_json::Result<V> {
    // The reader's error would quote the value.
    let restored = restored.map_err(|_| changed())?;
    require(canonical::bytes(value)? == canonical::bytes(&restored)?).map(|()| restored)
}

/// Fails unless the value came back the same.
pub(super) fn require(is_same: bool) -> serde_json::Result<()> {
    is_same.then_some(()).ok_or_else(changed)
}

fn changed() -> serde_json::Error {
    serde_json::Error::custom(
        "JSON cannot bring this value back as it is; does serde skip a field of it?",
    )
}

/// Compares two values. Only this can notice a field that serde skips.
pub type IsEqual<V> = fn(&V, &V) -> bool;

/// A type's `PartialEq`, if it has one. The inherent constants hide those of [`NoEquality`].
pub struct Equality<T>(PhantomData<T>);

impl<F: PartialEq> Equality<F> {
    /// For the type of an output.
    pub const OF_FIELD: IsEqual<F> = F::eq;
}

impl<V: PartialEq + Any, E> Equality<Result<V, E>> {
    /// For the value in what `work` returns.
    pub const OF_VALUE: IsEqual<dyn Any> =
        |one, other| one.downcast_ref::<V>() == other.downcast_ref();
}

/// [`Equality`] for a type that cannot be compared.
pub trait NoEquality<T> {
    /// Takes any two outputs to be equal.
    const OF_FIELD: IsEqual<T> = |_, _| true;
    /// Takes any two values to be equal.
    const OF_VALUE: IsEqual<dyn Any> = |_, _| true;
}

impl<T> NoEquality<T> for Equality<T> {}
