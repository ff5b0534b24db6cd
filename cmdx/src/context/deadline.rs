//! Deadlines. [`watch`](super::watch) cancels the async code that passes one.

use std::fmt;
use std::time::{Duration, Instant};

use super::watch::Alarm;
use super::{RunContext, Scope};
use crate::ending::flow::signal::Signal;
use crate::support::clock;
use crate::{Flow, Halt, Status};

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

#[derive(Clone, Copy)]
struct Deadline {
    at: Instant,
    limit: Duration,
}

/// A moment after which clean-up is cut short, with the time that it was given from the start.
#[derive(Clone, Copy)]
pub struct Cutoff(Deadline);

impl Cutoff {
    pub(super) fn at(self) -> Instant {
        self.0.at
    }

    pub(crate) fn error(self) -> TimedOut {
        TimedOut(self.0.limit)
    }
}

/// The times that bind a run.
#[derive(Clone, Copy, Default)]
pub(crate) struct Limits {
    deadline: Option<Deadline>,
    cutoff: Option<Cutoff>,
}

impl Limits {
    #[inline]
    fn tighten(&mut self, deadline: Deadline) {
        self.deadline = Some(earlier(self.deadline, deadline));
    }

    /// What binds a run that starts during clean-up.
    pub(super) fn of_clean_up(cutoff: Option<Cutoff>) -> Self {
        let deadline = cutoff.map(|cutoff| cutoff.0);
        Self { deadline, cutoff }
    }
}

#[inline]
fn earlier(current: Option<Deadline>, new: Deadline) -> Deadline {
    current
        .filter(|current| current.at <= new.at)
        .unwrap_or(new)
}

fn timeout(limit: Duration) -> Signal {
    let failure = Signal::new(Status::Failed).with("code", "timeout");
    failure.cause(TimedOut(limit))
}

impl RunContext {
    /// When this run must be settled, on the clock of [`now`](crate::now).
    #[inline]
    pub fn deadline(&self) -> Option<Instant> {
        Some(self.scope.as_ref()?.limits.deadline?.at)
    }

    /// Sets a deadline for this run and those nested in it, unless there is an earlier one.
    ///
    /// Past it, `work` does not start, whatever an async run is waiting for is cancelled, and a
    /// run that would have succeeded or been skipped fails. It ends once the run is settled, so
    /// `rollback` and callbacks have all the time that they need.
    pub fn set_deadline(&mut self, at: Instant) {
        let millis = clock::until(at).as_secs_f64() * 1e3;
        let limit = Duration::from_millis(millis.round() as u64);
        self.scope_mut().limits.tighten(Deadline { at, limit });
        self.announce_deadline();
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

    pub(super) fn has_live_deadline(&self) -> bool {
        self.deadline().is_some() && self.status().is_none()
    }

    #[inline]
    pub(crate) fn is_late(&self) -> bool {
        self.status().is_none() && self.deadline().is_some_and(|at| clock::now() >= at)
    }

    pub(super) fn lateness(&self) -> Option<Signal> {
        self.is_late().then(|| timeout(self.time_given()))
    }

    /// The failure of a run that was cancelled.
    #[cold]
    pub(crate) fn timed_out(&self) -> Halt {
        timeout(self.time_given()).halt()
    }

    fn time_given(&self) -> Duration {
        let deadline = self.scope.as_ref().and_then(|scope| scope.limits.deadline);
        deadline.map_or(Duration::ZERO, |deadline| deadline.limit)
    }

    #[inline]
    pub(crate) fn cutoff(&self) -> Option<Cutoff> {
        self.scope.as_ref()?.limits.cutoff
    }

    /// The cutoff for undo actions, which outlives the layer that set it.
    pub(super) fn undo_cutoff(&self) -> Option<Cutoff> {
        let outlived = self.scope.as_ref()?.undo_cutoff;
        let current = self.cutoff();
        outlived
            .map(|own| Cutoff(earlier(current.map(|cutoff| cutoff.0), own.0)))
            .or(current)
    }

    /// What binds a nested run.
    pub(super) fn inherited_limits(&self) -> Limits {
        match &*self.scope {
            Some(scope) if self.has_live_deadline() => scope.limits,
            _ => Limits::of_clean_up(self.cutoff()),
        }
    }

    /// Sets a deadline `limit` from now, and gives what to [restore](Self::restore_limits).
    #[inline(always)]
    pub(crate) fn limit_to(&mut self, limit: Duration, grace: Option<Duration>) -> Limits {
        let scope = self.scope_mut();
        let outer = scope.limits;
        let at = clock::later(clock::now(), limit);
        scope.limits.tighten(Deadline { at, limit });
        if let Some(grace) = grace {
            scope.cut_off(grace);
        }
        outer
    }

    #[inline]
    pub(crate) fn restore_limits(&mut self, outer: Limits) {
        self.scope_mut().limits = outer;
        self.show_restored_limits();
    }
}

impl Scope {
    #[inline(never)]
    fn cut_off(&mut self, grace: Duration) {
        let Some(deadline) = self.limits.deadline else {
            return;
        };
        let end = Deadline {
            at: clock::later(deadline.at, grace),
            limit: deadline.limit.saturating_add(grace),
        };
        let outer = self.limits.cutoff.map(|cutoff| cutoff.0);
        self.limits.cutoff = Some(Cutoff(earlier(outer, end)));
        self.undo_cutoff = self.limits.cutoff;
    }
}

/// A context under a time limit, which ends when this is dropped.
pub(crate) struct Limited<'a> {
    pub(crate) cx: &'a mut RunContext,
    outer: Limits,
}

impl<'a> Limited<'a> {
    #[inline(always)]
    pub(crate) fn new(cx: &'a mut RunContext, limit: Duration, grace: Option<Duration>) -> Self {
        let outer = cx.limit_to(limit, grace);
        Self { cx, outer }
    }

    /// An alarm for the deadline, which may be an earlier one from further out.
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
