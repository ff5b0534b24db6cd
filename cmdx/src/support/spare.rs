//! A box that most runs never fill.

use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};

/// An `Option<Box<V>>` that costs one inlined test to drop while empty. The plain type's drop is a
/// call, which also keeps its owner out of registers.
pub(crate) struct Spare<V>(ManuallyDrop<Option<Box<V>>>);

impl<V> Spare<V> {
    #[inline]
    pub(crate) const fn new(value: Option<Box<V>>) -> Self {
        Self(ManuallyDrop::new(value))
    }
}

impl<V> Drop for Spare<V> {
    #[inline]
    fn drop(&mut self) {
        if self.0.is_some() {
            drop_apart(self.0.take());
        }
    }
}

#[cold]
#[inline(never)]
pub(crate) fn drop_apart<V>(value: V) {
    drop(value);
}

impl<V: Clone> Clone for Spare<V> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<V> Deref for Spare<V> {
    type Target = Option<Box<V>>;

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<V> DerefMut for Spare<V> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}
