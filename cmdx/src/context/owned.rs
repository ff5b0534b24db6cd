//! The context of an outermost run, which the optimizer can keep in registers.
//!
//! In registers, the guard of a sync run tests only constants and so disappears. The optimizer can
//! do that only if no real call is given the context's address. The rare paths and the drop during
//! a panic are such calls, so they are given a copy.

use std::any::Any;
use std::mem::{self, ManuallyDrop};

use super::RunContext;
use super::actions::background;
use crate::{Error, Outcome};

/// A context that its run owns. If it is dropped, the actions that are then due still run.
pub(crate) struct OwnedContext<const IS_ASYNC: bool>(ManuallyDrop<RunContext>);

impl<const IS_ASYNC: bool> OwnedContext<IS_ASYNC> {
    #[inline]
    pub(crate) fn new(cx: RunContext) -> Self {
        Self(ManuallyDrop::new(cx))
    }

    #[inline]
    pub(crate) fn context(&mut self) -> &mut RunContext {
        &mut self.0
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn into_context(self) -> RunContext {
        mem::take(&mut ManuallyDrop::new(self).0)
    }

    /// Gives the scope back to its pool, once the run has ended.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn end_scope(&mut self) {
        if self.0.scope.is_some() {
            drop(mem::take(&mut self.0.scope));
        }
    }

    /// The outcome of a run that ended in `result`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn finish<T>(self, task: T, result: Result<(), Error>) -> Result<Outcome<T>, Error> {
        result?;
        // The run's actions have all been seen to, so its drop would have nothing to do.
        let mut ended = ManuallyDrop::new(self);
        ended.end_scope();
        Ok(ended.0.take_outcome(task))
    }
}

impl<const IS_ASYNC: bool> Drop for OwnedContext<IS_ASYNC> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn drop(&mut self) {
        match IS_ASYNC {
            true => release(&mut self.0),
            false => release(&mut ManuallyDrop::new(mem::take(&mut *self.0))),
        }
    }
}

#[cold]
#[inline(never)]
fn release(cx: &mut RunContext) {
    let mut cx = mem::take(cx);
    background::let_go(&mut cx);
    if cx.has_actions() {
        background::abandon(cx);
    }
}

/// Moves a copied context back to its place, even after a panic.
struct MoveBack<'a> {
    home: &'a mut RunContext,
    copy: &'a mut RunContext,
}

impl Drop for MoveBack<'_> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn drop(&mut self) {
        mem::forget(mem::replace(self.home, mem::take(self.copy)));
    }
}

impl RunContext {
    /// This context with one more value.
    #[must_use]
    #[inline]
    pub fn with<V: Any + Send + Sync>(self, value: V) -> Self {
        let mut owned = OwnedContext::<false>::new(self);
        owned.context().insert(value);
        owned.into_context()
    }

    /// Calls `path`. In a sync run it gets a copy of the context, whose own address so stays hidden.
    /// An async run's context is in its future, and never in registers.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn cold_path<R>(&mut self, is_async: bool, path: impl FnOnce(&mut Self) -> R) -> R {
        if is_async {
            return path(self);
        }
        let mut copy = ManuallyDrop::new(mem::take(self));
        let moved = MoveBack {
            home: self,
            copy: &mut copy,
        };
        path(moved.copy)
    }
}
