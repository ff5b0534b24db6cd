//! Lets the optimizer keep a sync run's context in registers, where the guard folds away.
//!
//! It can do that only if no call that stays a call is given the context's address. The rare paths
//! and the drop during a panic are such calls, so here they get a copy.

use std::mem::{self, ManuallyDrop};

use super::{RunContext, SpareScope};
use crate::{AsyncTask, Error, Outcome};

/// A context that a run owns. An async run's is in its future, and never in registers.
pub struct OwnedContext<const IS_ASYNC: bool>(ManuallyDrop<RunContext>);

impl<const IS_ASYNC: bool> OwnedContext<IS_ASYNC> {
    #[inline(always)]
    pub(crate) fn new(cx: RunContext) -> Self {
        Self(ManuallyDrop::new(cx))
    }

    #[inline(always)]
    pub(crate) fn context(&mut self) -> &mut RunContext {
        &mut self.0
    }

    #[inline(always)]
    pub(super) fn into_context(self) -> RunContext {
        mem::take(&mut ManuallyDrop::new(self).0)
    }

    /// The outcome of a run that ended in `result`.
    #[inline(always)]
    pub(crate) fn finish<T>(
        mut self,
        task: T,
        result: Result<(), Error>,
    ) -> Result<Outcome<T>, Error> {
        result?;
        self.end_scope();
        Ok(self.into_outcome(task))
    }

    /// Lets go of all that the outcome of the async task `T` will not hold.
    #[inline(always)]
    pub(crate) fn wind_up<T: AsyncTask>(&mut self) {
        self.0.drop_unshown_value::<T>();
        self.end_scope();
    }

    #[inline(always)]
    fn end_scope(&mut self) {
        // Tested first, or a run with no scope would store another `None`.
        if self.0.scope.is_some() {
            drop(SpareScope::new(self.0.scope.take()));
        }
    }

    /// After [`end_scope`](Self::end_scope). With no call in it, it moves only what it must.
    #[inline(always)]
    pub(crate) fn into_outcome<T>(self, task: T) -> Outcome<T> {
        ManuallyDrop::new(self).0.take_outcome(task)
    }
}

impl<const IS_ASYNC: bool> Drop for OwnedContext<IS_ASYNC> {
    /// One call: small enough to be inlined even where the optimizer saves space.
    #[inline(always)]
    fn drop(&mut self) {
        match IS_ASYNC {
            true => release_in_place(&mut self.0),
            false => release(mem::take(&mut *self.0)),
        }
    }
}

#[cold]
#[inline(never)]
fn release_in_place(cx: &mut RunContext) {
    release(mem::take(cx));
}

#[cold]
#[inline(never)]
fn release(cx: RunContext) {
    if cx.has_actions() {
        cx.abandon();
    }
}

/// A context that has been moved, and goes home again even after a panic.
struct Moved<'a> {
    home: &'a mut RunContext,
    copy: &'a mut RunContext,
}

impl Drop for Moved<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        mem::forget(mem::replace(self.home, mem::take(self.copy)));
    }
}

impl RunContext {
    /// Takes a rare path.
    #[inline(always)]
    pub(super) fn cold_path<R>(&mut self, path: impl FnOnce(&mut Self) -> R) -> R {
        let mut copy = ManuallyDrop::new(mem::take(self));
        let moved = Moved {
            home: self,
            copy: &mut copy,
        };
        path(moved.copy)
    }
}
