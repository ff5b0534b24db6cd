//! Lets the optimizer keep a sync run's context in registers, where the guard folds away.
//!
//! It can do that only if no call that stays a call is given the context's address. The rare paths
//! and the drop during a panic are such calls, so here they get a copy.

use std::mem::{self, ManuallyDrop};

use super::{Place, RunContext, Scope};
use crate::ending::report::Owned;
use crate::ending::value::Returned;
use crate::support::spare::Spare;
use crate::{Error, Outcome};

/// A context that a run owns.
pub(crate) struct Held(ManuallyDrop<RunContext>);

impl Held {
    #[inline(always)]
    pub(crate) fn new(cx: RunContext) -> Self {
        Self(ManuallyDrop::new(cx))
    }

    #[inline(always)]
    pub(crate) fn context(&mut self) -> &mut RunContext {
        &mut self.0
    }

    /// The outcome of a run that ended in `result`.
    #[inline(always)]
    pub(crate) fn finish<T>(
        mut self,
        task: T,
        result: Result<(), Error>,
    ) -> Result<Outcome<T>, Error> {
        result?;
        drop(Spare::new(self.0.scope.take()));
        let outcome = self.0.take_outcome(task);
        // It owns nothing now.
        mem::forget(self);
        Ok(outcome)
    }
}

impl Drop for Held {
    /// Small enough to be inlined even where the optimizer saves space.
    #[inline(always)]
    fn drop(&mut self) {
        release(
            self.0.scope.take(),
            self.0.report.take_owned(),
            self.0.value.take(),
            self.0.place,
        );
    }
}

#[cold]
#[inline(never)]
fn release(scope: Option<Box<Scope>>, report: Owned, _value: Returned, place: Place) {
    let cx = RunContext {
        report: report.into(),
        scope: Spare::new(scope),
        place,
        ..RunContext::new()
    };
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
    pub(super) fn apart<R>(&mut self, path: impl FnOnce(&mut Self) -> R) -> R {
        let mut copy = ManuallyDrop::new(mem::take(self));
        let moved = Moved {
            home: self,
            copy: &mut copy,
        };
        path(moved.copy)
    }
}
