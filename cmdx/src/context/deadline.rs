//! Setting and checking a run's deadline. [`cancel`](super::cancel) cancels the async code that
//! passes one.

use std::time::{Duration, Instant};

use super::RunContext;
use super::cleanup::CleanupTimeout;
use super::times::{Deadline, Limits, Times};
use crate::TimedOut;
use crate::ending::flow::signal::Signal;
use crate::support::clock::{self, Alarm};
use crate::{Flow, Halt, Status};

impl RunContext {
    /// When this run must be settled, on the clock of [`now`](crate::now).
    #[inline]
    pub fn deadline(&self) -> Option<Instant> {
        self.times().deadline().map(Deadline::at)
    }

    /// Sets a deadline for this run and those nested in it, unless there is an earlier one.
    ///
    /// Past it, `work` does not start, whatever an async run is waiting for is cancelled, and a
    /// run that would have succeeded or been skipped fails. It ends once the run is settled, so
    /// `rollback` and callbacks have all the time that they need.
    pub fn set_deadline(&mut self, at: Instant) {
        self.scope_mut().times.set_deadline(at);
        self.publish_deadline();
    }

    /// Lets a long `work` stop at the deadline: `cx.check_deadline()?`.
    ///
    /// # Errors
    /// A failure caused by [`TimedOut`], if the deadline has passed.
    #[inline]
    pub fn check_deadline(&self) -> Flow {
        if self.is_late() {
            Err(self.timed_out())
        } else {
            Ok(())
        }
    }

    #[inline]
    pub(crate) fn times(&self) -> &Times {
        self.scope
            .as_ref()
            .map_or(&Times::NONE, |scope| &scope.times)
    }

    /// Whether the deadline has passed while the run is not yet settled.
    #[inline]
    pub(crate) fn is_late(&self) -> bool {
        self.status().is_none() && self.times().passed_deadline().is_some()
    }

    /// The failure for a run that has passed its deadline.
    #[cold]
    pub(super) fn timeout_signal(&self) -> Signal {
        let deadline = self.times().deadline();
        let failure = Signal::new(Status::Failed).with("code", "timeout");
        failure.cause(deadline.map_or(TimedOut(Duration::ZERO), Deadline::error))
    }

    /// [`timeout_signal`](Self::timeout_signal), as a halt.
    #[cold]
    pub(crate) fn timed_out(&self) -> Halt {
        self.timeout_signal().halt()
    }

    /// Bounds a piece of clean-up by the grace period, if there is one.
    #[inline]
    pub(crate) fn cleanup_timeout(&self) -> CleanupTimeout {
        CleanupTimeout::new(self.times().cutoff())
    }
}

/// The time limit of one attempt at `work`. It holds the limits from before.
pub(crate) struct AttemptLimit(Limits);

impl AttemptLimit {
    pub(crate) fn new(cx: &mut RunContext, limit: Duration) -> Self {
        Self(cx.scope_mut().times.limit_attempt(limit))
    }

    /// Ends the limit, but keeps a deadline that `work` has set.
    pub(crate) fn end(self, cx: &mut RunContext) {
        let outer = cx.times().after_attempt(self.0);
        drop(Limited { cx, outer });
    }
}

/// A context under a time limit, which ends when this is dropped.
pub(crate) struct Limited<'a> {
    pub(crate) cx: &'a mut RunContext,
    outer: Limits,
}

impl<'a> Limited<'a> {
    /// Sets a deadline `limit` from now, unless there is an earlier one. Clean-up is cut short once
    /// `grace` has passed after the deadline.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn new(cx: &'a mut RunContext, limit: Duration, grace: Option<Duration>) -> Self {
        let outer = cx.scope_mut().times.limit(limit, grace);
        Self { cx, outer }
    }

    /// See [`Times::bound_actions`].
    #[inline]
    pub(crate) fn bound_actions(&mut self, grace: Option<Duration>) {
        self.cx.scope_mut().times.bound_actions(grace);
    }

    /// Puts the deadline of a `Timeout` that the run has already left back in force.
    pub(crate) fn as_before(cx: &'a mut RunContext) -> Self {
        let outer = cx.scope_mut().times.resume_last_deadline();
        Self { cx, outer }
    }

    /// An alarm for the deadline that holds.
    #[inline]
    pub(crate) fn alarm(&self) -> Alarm {
        Alarm::new(self.cx.deadline().unwrap_or_else(clock::now))
    }

    /// Bounds the layers inside by the grace period, if this limit `has_grace`.
    #[inline]
    pub(crate) fn cleanup_timeout(&self, has_grace: bool) -> CleanupTimeout {
        CleanupTimeout::new(self.cx.times().cutoff().filter(|_| has_grace))
    }
}

impl Drop for Limited<'_> {
    #[inline]
    fn drop(&mut self) {
        self.cx.scope_mut().times.restore(self.outer);
        self.cx.publish_new_limits();
    }
}
