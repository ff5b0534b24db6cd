//! A box that most runs never fill.

use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};

/// An `Option<Box<V>>` that costs one inlined test to drop while empty. The plain type's drop is a
/// call, which also keeps its owner out of registers.
pub(crate) type Spare<V> = Seldom<Box<V>>;

/// [`Spare`], for any pointer.
pub(crate) struct Seldom<P>(ManuallyDrop<Option<P>>);

impl<P> Seldom<P> {
    #[inline]
    pub(crate) const fn new(value: Option<P>) -> Self {
        Self(ManuallyDrop::new(value))
    }
}

impl<P> Drop for Seldom<P> {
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

impl<P: Clone> Clone for Seldom<P> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<P> Deref for Seldom<P> {
    type Target = Option<P>;

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<P> DerefMut for Seldom<P> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}
