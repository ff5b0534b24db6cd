//! The context of an outermost run, which the optimizer can keep in registers.
//!
//! In registers, the guard of a sync run tests only constants and so disappears. The optimizer can
//! do that only if no real call is given the context's address. The rare paths and the drop during
//! a panic are such calls, so they are given a copy.

use std::mem::{self, ManuallyDrop};

use super::RunContext;
use crate::{Error, Outcome};

/// A context that its run owns. If it is dropped, the actions that are then due still run.
pub(crate) struct OwnedContext(ManuallyDrop<RunContext>);

impl OwnedContext {
    #[inline]
    pub(crate) fn new(cx: RunContext) -> Self {
        Self(ManuallyDrop::new(cx))
    }

    #[inline]
    pub(crate) fn context(&mut self) -> &mut RunContext {
        &mut self.0
    }

    #[inline(always)]
    pub(super) fn into_context(self) -> RunContext {
        mem::take(&mut ManuallyDrop::new(self).0)
    }

    /// The outcome of a run that ended in `result`.
    #[inline(always)]
    pub(crate) fn finish<T>(self, task: T, result: Result<(), Error>) -> Result<Outcome<T>, Error> {
        result?;
        Ok(self.into_context().into_outcome(task))
    }
}

impl Drop for OwnedContext {
    #[inline(always)]
    fn drop(&mut self) {
        release(mem::take(&mut *self.0));
    }
}

#[cold]
#[inline(never)]
fn release(cx: RunContext) {
    if cx.has_actions() {
        cx.abandon();
    }
}

/// Moves a copied context back to its place, even after a panic.
struct MoveBack<'a> {
    home: &'a mut RunContext,
    copy: &'a mut RunContext,
}

impl Drop for MoveBack<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        mem::forget(mem::replace(self.home, mem::take(self.copy)));
    }
}

impl RunContext {
    /// Calls `path` with a copy of the context, so that its own address stays hidden.
    #[inline(always)]
    pub(super) fn cold_path<R>(&mut self, path: impl FnOnce(&mut Self) -> R) -> R {
        let mut copy = ManuallyDrop::new(mem::take(self));
        let moved = MoveBack {
            home: self,
            copy: &mut copy,
        };
        path(moved.copy)
    }
}
