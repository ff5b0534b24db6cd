//! A box that most runs never fill.

use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};

/// An `Option<Box<V>>` that costs one inlined test to drop while empty. The plain type's drop is a
/// call, which also keeps its owner out of registers.
pub(crate) type Spare<V> = Seldom<Box<V>>;

/// [`Spare`], for any pointer. `End` disposes of it.
pub(crate) struct Seldom<P, End: Dispose<P> = Dropped>(ManuallyDrop<Option<P>>, PhantomData<End>);

/// What becomes of a full [`Seldom`].
pub(crate) trait Dispose<P> {
    fn dispose(pointer: P);
}

pub(crate) struct Dropped;

impl<P> Dispose<P> for Dropped {
    #[inline]
    fn dispose(pointer: P) {
        drop_apart(pointer);
    }
}

impl<P, End: Dispose<P>> Seldom<P, End> {
    #[inline]
    pub(crate) const fn new(value: Option<P>) -> Self {
        Self(ManuallyDrop::new(value), PhantomData)
    }
}

impl<P, End: Dispose<P>> Drop for Seldom<P, End> {
    #[inline]
    fn drop(&mut self) {
        if self.0.is_some()
            && let Some(pointer) = self.0.take()
        {
            End::dispose(pointer);
        }
    }
}

#[cold]
#[inline(never)]
pub(crate) fn drop_apart<V>(value: V) {
    drop(value);
}

impl<P: Clone> Clone for Seldom<P> {
    #[inline]
    fn clone(&self) -> Self {
        Self::new(Option::clone(self))
    }
}

impl<P, End: Dispose<P>> Deref for Seldom<P, End> {
    type Target = Option<P>;

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<P, End: Dispose<P>> DerefMut for Seldom<P, End> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}
