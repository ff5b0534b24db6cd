//! Deadlines. [`watch`](super::cancel) cancels the async code that passes one.

use std::fmt;
use std::time::{Duration, Instant};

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

impl Deadline {
    #[inline(always)]
    fn after(limit: Duration) -> Self {
        let at = clock::later(clock::now(), limit);
        Self { at, limit }
    }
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
    /// There is none without a deadline.
    cutoff: Option<Cutoff>,
}

impl Limits {
    /// Gives the deadline that then holds.
    #[inline]
    fn tighten(&mut self, new: Deadline) -> Instant {
        match &self.deadline {
            Some(current) if current.at <= new.at => current.at,
            _ => self.deadline.insert(new).at,
        }
    }

    #[inline(always)]
    pub(super) fn have_passed(&self) -> bool {
        (self.deadline.as_ref()).is_some_and(|deadline| clock::now() >= deadline.at)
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
        Some(self.scope.as_ref()?.limits.deadline.as_ref()?.at)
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
        self.has_deadline() && self.status().is_none()
    }

    #[inline]
    pub(crate) fn is_late(&self) -> bool {
        let scope = self.scope.as_deref();
        self.status().is_none() && scope.is_some_and(|scope| scope.limits.have_passed())
    }

    #[inline(always)]
    pub(crate) fn has_deadline(&self) -> bool {
        (self.scope.as_ref()).is_some_and(|scope| scope.limits.deadline.is_some())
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
    pub(crate) fn limit_to(&mut self, limit: Duration) -> Limits {
        let limits = &mut self.scope_mut().limits;
        let outer = *limits;
        limits.tighten(Deadline::after(limit));
        outer
    }

    /// `None` stands for no limits.
    #[inline(always)]
    pub(crate) fn restore_limits(&mut self, outer: Option<&Limits>) {
        let Some(scope) = &mut *self.scope else {
            return;
        };
        match outer {
            Some(outer) => scope.limits = *outer,
            None => scope.limits = Limits::default(),
        }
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
    /// Most runs have none to copy.
    outer: Option<Limits>,
}

impl<'a> Limited<'a> {
    /// [`start`](Self::start) must follow, once this is where it will stay.
    #[inline(always)]
    pub(crate) fn new(cx: &'a mut RunContext) -> Self {
        Self { cx, outer: None }
    }

    /// Sets a deadline `limit` from now. It gives the one that holds, which may be an earlier one
    /// from further out, and whether this is the only limit.
    #[inline(always)]
    pub(crate) fn start(&mut self, limit: Duration) -> Instant {
        let new = Deadline::after(limit);
        let limits = &mut self.cx.scope_mut().limits;
        if limits.deadline.is_none() {
            return limits.deadline.insert(new).at;
        }
        self.outer = Some(*limits);
        limits.tighten(new)
    }

    /// Cuts clean-up short once `grace` has passed after the deadline.
    #[inline(always)]
    pub(crate) fn cut_off(&mut self, grace: Option<Duration>) {
        if let Some(grace) = grace {
            self.cx.scope_mut().cut_off(grace);
        }
    }
}

impl Drop for Limited<'_> {
    #[inline]
    fn drop(&mut self) {
        self.cx.restore_limits(self.outer.as_ref());
    }
}
