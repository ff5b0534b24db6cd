//! Which layer the guard is to blame, remembered across that layer's future.

use std::marker::PhantomData;

use crate::context::phases::WORK;
use crate::stack::declaration::{Change, Declared};
use crate::stack::list::Entry;

/// The layer that `next` started. It takes room in a future only if a gate decides which that is.
pub trait Started: Send + Sized {
    /// The value before anything has started.
    const NONE: Self;

    /// The layer's change.
    fn change(&self) -> &'static Change;
}

/// What follows has its own guard.
impl Started for () {
    const NONE: Self = ();

    #[inline(always)]
    fn change(&self) -> &'static Change {
        WORK
    }
}

impl<Owner: Declared, const N: usize> Started for Entry<Owner, N> {
    const NONE: Self = Self(PhantomData);

    #[inline(always)]
    fn change(&self) -> &'static Change {
        Self::CHANGE
    }
}

impl Started for &'static Change {
    const NONE: Self = WORK;

    #[inline(always)]
    fn change(&self) -> &'static Change {
        self
    }
}
