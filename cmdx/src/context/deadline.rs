//! Deadlines. [`cancel`](super::cancel) cancels the async code that passes one.

use std::fmt;
use std::time::{Duration, Instant};

use super::RunContext;
use super::cleanup::CleanupTimeout;
use crate::ending::flow::signal::Signal;
use crate::support::clock::{self, Alarm};
use crate::{Flow, Halt, Status};

/// How long an async action is waited for, under a `Timeout` with no grace.
pub(super) const PATIENCE: Duration = Duration::from_secs(5 * 60);

/// The cause of a run that passed its deadline.
///
/// ```
/// use cmdx::{TimedOut, prelude::*};
///
/// #[task]
/// struct Late;
///
/// #[task]
/// impl Late {
///     fn work(&mut self, cx: &mut RunContext) { cx.set_deadline(cmdx::now()) }
/// }
///
/// assert!(Late.execute()?.cause().unwrap().is::<TimedOut>());
/// # Ok::<(), cmdx::Error>(())
/// ```
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub struct TimedOut(Duration);

impl TimedOut {
    /// The time that the run was given.
    pub fn limit(&self) -> Duration {
        self.0
    }
}

impl fmt::Display for TimedOut {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let seconds = self.0.as_nanos() as f64 / 1e9;
        let plural = if self.0 == Duration::from_secs(1) {
            ""
        } else {
            "s"
        };
        write!(f, "Task timed out after {seconds} second{plural}")
    }
}

/// A moment by which something must end, with the time that it was given from its start.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Deadline {
    at: Instant,
    limit: Duration,
}

impl Deadline {
    #[inline]
    pub(super) fn after(limit: Duration) -> Self {
        let at = clock::later(clock::now(), limit);
        Self { at, limit }
    }

    pub(super) fn at(self) -> Instant {
        self.at
    }

    #[inline]
    pub(super) fn has_passed(self) -> bool {
        clock::now() >= self.at
    }

    pub(super) fn error(self) -> TimedOut {
        TimedOut(self.limit)
    }

    /// This deadline, unless `other` is no later.
    #[inline]
    pub(super) fn or_earlier(self, other: Option<Self>) -> Self {
        other.filter(|other| other.at <= self.at).unwrap_or(self)
    }
}

/// The times that bind a run.
#[derive(Clone, Copy, Default)]
pub(crate) struct Limits {
    deadline: Option<Deadline>,
    /// The end of the grace period, at which clean-up is cut short.
    cutoff: Option<Deadline>,
}

impl Limits {
    /// Adds a deadline, and gives the one that then holds.
    #[inline]
    fn tighten(&mut self, new: Deadline) -> Deadline {
        *self.deadline.insert(new.or_earlier(self.deadline))
    }
}

/// All that a run knows about time.
#[derive(Clone, Copy, Default)]
pub(super) struct Times {
    limits: Limits,
    /// The cutoff for actions. This and the next two fields outlive the `Timeout` that set them.
    action_cutoff: Option<Deadline>,
    /// How long an async action is waited for.
    patience: Option<Duration>,
    last_deadline: Option<Deadline>,
    /// The earliest deadline that `set_deadline` has set since the last attempt at `work` began. It
    /// outlives that attempt's own limit.
    set_in_attempt: Option<Deadline>,
    /// The deadline that came from the parent run.
    pub(super) inherited_deadline: Option<Instant>,
}

impl RunContext {
    /// When this run must be settled, on the clock of [`now`](crate::now).
    #[inline]
    pub fn deadline(&self) -> Option<Instant> {
        Some(self.limits().deadline?.at)
    }

    /// Sets a deadline for this run and those nested in it, unless there is an earlier one.
    ///
    /// Past it, `work` does not start, whatever an async run is waiting for is cancelled, and a
    /// run that would have succeeded or been skipped fails. It ends once the run is settled, so
    /// `rollback` and callbacks have all the time that they need.
    pub fn set_deadline(&mut self, at: Instant) {
        let millis = clock::until(at).as_secs_f64() * 1e3;
        let limit = Duration::from_millis(millis.round() as u64);
        let (deadline, times) = (Deadline { at, limit }, &mut self.scope_mut().times);
        times.limits.tighten(deadline);
        times.set_in_attempt = Some(deadline.or_earlier(times.set_in_attempt));
        self.show_deadline();
        self.post_deadline();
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

    /// Whether the run has a deadline and is not yet settled.
    pub(super) fn has_live_deadline(&self) -> bool {
        self.has_deadline() && self.status().is_none()
    }

    #[inline]
    pub(crate) fn is_late(&self) -> bool {
        self.status().is_none() && self.limits().deadline.is_some_and(Deadline::has_passed)
    }

    #[inline]
    pub(super) fn has_deadline(&self) -> bool {
        (self.scope.as_ref()).is_some_and(|scope| scope.times.limits.deadline.is_some())
    }

    #[inline]
    fn limits(&self) -> &Limits {
        const NONE: &Limits = &Limits {
            deadline: None,
            cutoff: None,
        };
        self.scope
            .as_ref()
            .map_or(NONE, |scope| &scope.times.limits)
    }

    /// The failure for a run that has passed its deadline.
    #[cold]
    pub(super) fn timeout_signal(&self) -> Signal {
        let deadline = self.limits().deadline;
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
        self.cleanup_timeout_if(true)
    }

    #[inline]
    pub(crate) fn cleanup_timeout_if(&self, applies: bool) -> CleanupTimeout {
        CleanupTimeout::new(self.limits().cutoff.filter(|_| applies))
    }

    /// The time after which the run waits for no action.
    pub(super) fn action_cutoff(&self) -> Option<Deadline> {
        let (outlived, current) = (
            self.scope.as_ref()?.times.action_cutoff,
            self.limits().cutoff,
        );
        outlived.map(|own| own.or_earlier(current)).or(current)
    }

    /// How long the run waits for each async action, if it is or was under a `Timeout`.
    pub(super) fn patience(&self) -> Option<Duration> {
        self.scope.as_ref()?.times.patience
    }

    /// The deadline, whether or not the run is settled.
    pub(super) fn deadline_in_force(&self) -> Option<Deadline> {
        self.limits().deadline
    }

    /// The error for the deadline if that has passed, whether or not the run is settled.
    pub(crate) fn passed_deadline(&self) -> Option<TimedOut> {
        let passed = self
            .deadline_in_force()
            .filter(|deadline| deadline.has_passed());
        passed.map(Deadline::error)
    }

    /// Forgets all limits but the one on each action, for a context that nobody waits for.
    pub(super) fn keep_only_patience(&mut self, patience: Option<Duration>) {
        self.scope_mut().times = Times {
            patience,
            ..Times::default()
        };
    }

    /// The times of a run that is nested in this one. During clean-up, its deadline is the cutoff.
    pub(super) fn times_of_child(&self) -> Times {
        let mut times = Times {
            limits: *self.limits(),
            patience: self.patience(),
            ..Times::default()
        };
        if !self.has_live_deadline() {
            times.limits.deadline = times.limits.cutoff;
        } else if !self.task_name().is_empty() {
            times.inherited_deadline = self.deadline();
        }
        times
    }

    /// Gives one attempt at `work` a deadline `limit` from now, and returns the limits from before.
    pub(crate) fn limit_attempt(&mut self, limit: Duration) -> Limits {
        let times = &mut self.scope_mut().times;
        let outer = times.limits;
        times.limits.tighten(Deadline::after(limit));
        times.set_in_attempt = None;
        outer
    }

    /// Ends the limit of [`limit_attempt`](Self::limit_attempt), but keeps a deadline that `work` set.
    pub(crate) fn end_attempt_limit(&mut self, mut outer: Limits) {
        if let Some(deadline) = self.scope_mut().times.set_in_attempt {
            outer.tighten(deadline);
        }
        self.restore_limits(outer);
    }

    #[inline]
    fn restore_limits(&mut self, outer: Limits) {
        self.scope_mut().times.limits = outer;
        self.show_new_limits();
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
        let times = &mut cx.scope_mut().times;
        let outer = times.limits;
        let deadline = times.limits.tighten(Deadline::after(limit));
        if let Some(grace) = grace {
            let cutoff = Deadline {
                at: clock::later(deadline.at, grace),
                limit: deadline.limit.saturating_add(grace),
            };
            times.limits.cutoff = Some(cutoff.or_earlier(outer.cutoff));
            times.action_cutoff = times.limits.cutoff;
        }
        Self { cx, outer }
    }

    /// Makes the limit a `Timeout`'s: from now on, a hung action holds the run up only for the
    /// `grace`, or for [`PATIENCE`] if there is none.
    #[inline]
    pub(crate) fn bound_actions(&mut self, grace: Option<Duration>) {
        let (times, patience) = (&mut self.cx.scope_mut().times, grace.unwrap_or(PATIENCE));
        times.patience = Some(times.patience.map_or(patience, |outer| outer.min(patience)));
        times.last_deadline = times.limits.deadline;
    }

    /// Puts the deadline of a `Timeout` that the run has already left back in force.
    pub(crate) fn as_before(cx: &'a mut RunContext) -> Self {
        let times = &mut cx.scope_mut().times;
        let outer = times.limits;
        if let Some(deadline) = times.last_deadline {
            times.limits.tighten(deadline);
        }
        Self { cx, outer }
    }

    /// An alarm for the deadline that holds.
    #[inline]
    pub(crate) fn alarm(&self) -> Alarm {
        Alarm::new(self.cx.deadline().unwrap_or_else(clock::now))
    }
}

impl Drop for Limited<'_> {
    #[inline]
    fn drop(&mut self) {
        self.cx.restore_limits(self.outer);
    }
}
