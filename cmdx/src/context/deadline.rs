//! Deadlines, and cancelling async code that passes one.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use super::RunContext;
use crate::ending::flow::signal::Signal;
use crate::support::clock;
use crate::support::spare::Spare;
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
pub(crate) struct Deadline {
    at: Instant,
    limit: Duration,
}

impl Deadline {
    fn signal(self) -> Signal {
        let failure = Signal::new(Status::Failed).with("code", "timeout");
        failure.cause(TimedOut(self.limit))
    }
}

/// How many runs, from the root inwards, have reached their `work`.
///
/// From there on a run ends itself at the deadline and then cleans up, so nothing outside may
/// cancel it. This lives outside the context because the code to cancel has that borrowed.
#[derive(Clone, Default)]
pub(super) struct Progress(Arc<AtomicU32>);

impl Progress {
    pub(super) fn get(&self) -> u32 {
        self.0.load(Relaxed)
    }

    pub(super) fn set(&self, runs: u32) {
        self.0.store(runs, Relaxed);
    }
}

impl RunContext {
    /// When this run must be settled, on the clock of [`now`](crate::now).
    pub fn deadline(&self) -> Option<Instant> {
        Some(self.scope.as_ref()?.deadline?.at)
    }

    /// Sets a deadline for this run and those nested in it, unless there is an earlier one.
    ///
    /// Past it, `work` does not start, an async `work` is cancelled, and a run that would have
    /// succeeded or been skipped fails. It ends once the run is settled, so `rollback` and
    /// callbacks have all the time that they need.
    pub fn set_deadline(&mut self, at: Instant) {
        let millis = clock::until(at).as_secs_f64() * 1e3;
        let limit = Duration::from_millis(millis.round() as u64);
        self.tighten(Deadline { at, limit });
    }

    /// Lets a long `work` stop at the deadline: `cx.check_deadline()?`.
    ///
    /// # Errors
    /// A failure caused by [`TimedOut`], if the deadline has passed.
    #[inline]
    pub fn check_deadline(&self) -> Flow {
        match self.scope.as_ref().and_then(|_| self.lateness()) {
            Some(signal) => Err(signal.halt()),
            None => Ok(()),
        }
    }

    pub(super) fn live_deadline(&self) -> Option<Deadline> {
        let deadline = self.scope.as_ref()?.deadline;
        deadline.filter(|_| self.status().is_none())
    }

    pub(super) fn lateness(&self) -> Option<Signal> {
        let deadline = self.live_deadline()?;
        (clock::now() >= deadline.at).then(|| deadline.signal())
    }

    /// Cuts a retry's delay short at the deadline.
    pub(crate) fn cap_delay(&self, delay: Duration) -> Duration {
        self.deadline()
            .map_or(delay, |at| delay.min(clock::until(at)))
    }

    fn tighten(&mut self, deadline: Deadline) {
        let scope = self.scope_mut();
        if scope
            .deadline
            .is_none_or(|current| deadline.at < current.at)
        {
            scope.deadline = Some(deadline);
        }
        scope.progress.get_or_insert_default();
    }

    /// Records whether this run has reached its `work`.
    pub(super) fn mark_progress(&self, reached: bool) {
        if let Some(scope) = &*self.scope
            && let Some(progress) = &scope.progress
        {
            progress.set(scope.depth + u32::from(reached));
        }
    }

    /// An alarm for this run's `work`, if it has a deadline.
    #[inline]
    pub(crate) fn work_alarm(&self) -> Spare<Alarm> {
        Spare::new(self.scope.as_ref().and_then(|_| self.alarm(1)))
    }

    /// An alarm that holds off while more than `own` runs, from this one inwards, are at work.
    pub(crate) fn alarm(&self, own: u32) -> Option<Box<Alarm>> {
        let scope = self.scope.as_ref()?;
        Some(Box::new(Alarm {
            deadline: scope.deadline?,
            progress: scope.progress.clone()?,
            tolerated: scope.depth + own,
            timer: None,
            rung: false,
        }))
    }
}

/// A context under a time limit, which ends when this is dropped.
pub(crate) struct Limited<'a> {
    pub(crate) cx: &'a mut RunContext,
    outer: Option<Deadline>,
}

impl<'a> Limited<'a> {
    pub(crate) fn new(cx: &'a mut RunContext, limit: Duration) -> Self {
        let outer = cx.scope_mut().deadline;
        let at = clock::after(limit);
        cx.tighten(Deadline { at, limit });
        Self { cx, outer }
    }
}

impl Drop for Limited<'_> {
    fn drop(&mut self) {
        self.cx.scope_mut().deadline = self.outer;
    }
}

pub(crate) struct Alarm {
    deadline: Deadline,
    progress: Progress,
    tolerated: u32,
    /// Started on the first wait, since most futures finish well before it.
    timer: Option<clock::Sleep>,
    rung: bool,
}

impl Alarm {
    fn poll(&mut self, waker: &mut Context<'_>) -> Poll<Halt> {
        if !self.rung {
            let start = || clock::sleep(clock::until(self.deadline.at));
            ready!(self.timer.get_or_insert_with(start).as_mut().poll(waker));
            self.rung = true;
        }
        if self.progress.get() > self.tolerated {
            return Poll::Pending;
        }
        Poll::Ready(self.deadline.signal().halt())
    }
}

pin_project_lite::pin_project! {
    /// A future that an alarm may cut short.
    pub(crate) struct Watched<F> {
        pub(crate) alarm: Spare<Alarm>,
        #[pin]
        pub(crate) future: F,
    }
}

impl<F: Future> Future for Watched<F> {
    type Output = Flow<F::Output>;

    #[inline]
    fn poll(self: Pin<&mut Self>, waker: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        match (this.future.poll(waker), &mut **this.alarm) {
            (Poll::Ready(output), _) => Poll::Ready(Ok(output)),
            (Poll::Pending, Some(alarm)) => alarm.poll(waker).map(Err),
            (Poll::Pending, None) => Poll::Pending,
        }
    }
}
