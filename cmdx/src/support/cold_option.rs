//! An `Option` that is nearly always `None`, and is cheap to drop then.

use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};

/// An `Option<Box<V>>` that costs one inlined test to drop while empty. The plain type's drop is a
/// call, which also keeps its owner out of registers.
pub(crate) type ColdBox<V> = ColdOption<Box<V>>;

/// An `Option` of any pointer, with the cheap drop of a [`ColdBox`]. `D` disposes of the pointer.
pub(crate) struct ColdOption<P, D: Dispose<P> = Dropped>(ManuallyDrop<Option<P>>, PhantomData<D>);

/// What becomes of a full [`ColdOption`].
pub(crate) trait Dispose<P> {
    fn dispose(pointer: P);
}

pub(crate) struct Dropped;

impl<P> Dispose<P> for Dropped {
    #[inline]
    fn dispose(pointer: P) {
        drop_cold(pointer);
    }
}

impl<P, D: Dispose<P>> ColdOption<P, D> {
    #[inline]
    pub(crate) const fn new(value: Option<P>) -> Self {
        Self(ManuallyDrop::new(value), PhantomData)
    }
}

impl<P, D: Dispose<P>> Drop for ColdOption<P, D> {
    #[inline]
    fn drop(&mut self) {
        if self.0.is_some()
            && let Some(pointer) = self.0.take()
        {
            D::dispose(pointer);
        }
    }
}

#[cold]
#[inline(never)]
pub(crate) fn drop_cold<V>(value: V) {
    drop(value);
}

impl<P: Clone> Clone for ColdOption<P> {
    #[inline]
    fn clone(&self) -> Self {
        Self::new(Option::clone(self))
    }
}

impl<P, D: Dispose<P>> Deref for ColdOption<P, D> {
    type Target = Option<P>;

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<P, D: Dispose<P>> DerefMut for ColdOption<P, D> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}

impl<P, D: Dispose<P>> Default for ColdOption<P, D> {
    fn default() -> Self {
        Self::new(None)
    }
}
