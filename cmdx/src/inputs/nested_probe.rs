//! Reaching the `#[inputs]` structs in a field, if its type has any. [`field_probe`](super::field_probe) says how
//! a method is chosen.

use super::checks::Field;
use super::field_probe::FieldProbe;
use super::nested::Nested;
use super::path::{self, Segment};
use super::transform::Obstacle;

/// A field that holds such structs. Each method calls its namesake of [`Nested`].
#[allow(missing_docs, reason = "the trait's line covers them")]
pub trait OfNested {
    fn cmdx_check(&self, field: Field<'_>);
    fn cmdx_rename(&self, path: &[Segment], renamed: &mut Vec<Segment>);
    fn cmdx_left_out(&self) -> Option<&'static str>;
    fn cmdx_forbid_transform<O: Obstacle>(&self);
}

impl<V: Nested + ?Sized> OfNested for &FieldProbe<'_, V> {
    #[inline]
    fn cmdx_check(&self, field: Field<'_>) {
        if let Some(value) = self.cmdx_found() {
            field.nested(value);
        }
    }

    fn cmdx_rename(&self, path: &[Segment], renamed: &mut Vec<Segment>) {
        V::rename(path, renamed);
    }

    fn cmdx_left_out(&self) -> Option<&'static str> {
        self.cmdx_found()?.left_out()
    }

    fn cmdx_forbid_transform<O: Obstacle>(&self) {
        V::forbid_transform::<O>();
    }
}

/// Any other field, of whose inside nothing is known.
#[allow(missing_docs, reason = "the trait's line covers them")]
pub trait OfPlain {
    #[inline]
    fn cmdx_check(&self, _: Field<'_>) {}

    fn cmdx_rename(&self, path: &[Segment], renamed: &mut Vec<Segment>) {
        path::keep_names(path, renamed);
    }

    fn cmdx_left_out(&self) -> Option<&'static str> {
        None
    }

    fn cmdx_forbid_transform<O: Obstacle>(&self) {}
}

impl<V: ?Sized> OfPlain for FieldProbe<'_, V> {}

/// A field that may be changed.
pub struct MutProbe<'a, V: ?Sized>(pub &'a mut V);

impl<V: Nested + ?Sized> MutProbe<'_, V> {
    /// Hides [`Untouched::cmdx_transform`] for a field that holds such structs.
    #[inline]
    pub fn cmdx_transform(self) {
        self.0.transform();
    }
}

/// [`MutProbe`] for any other field.
pub trait Untouched: Sized {
    /// Does nothing.
    #[inline]
    fn cmdx_transform(self) {}
}

impl<V: ?Sized> Untouched for MutProbe<'_, V> {}
