//! What follows an attempt at `work`, in a task with a retry policy.

use std::time::Duration;

use super::policies::Policies;
use crate::context::attempt::Attempt;
use crate::context::deadline::Limits;
use crate::ending::cause::Cause;
use crate::ending::flow::signal::Signal;
use crate::support::clock;
use crate::{Event, Flow, Halt, RunContext, Status, TimedOut};
use futures_util::future::BoxFuture;

/// One attempt at `work`, in a task with a retry policy.
pub(super) struct WorkAttempt {
    attempt: Attempt,
    /// The limits to put back, if the attempt has a time limit of its own.
    outer_limits: Option<Limits>,
}

/// What follows an attempt.
pub(super) enum Decision {
    Stop(Flow),
    /// Try again after this delay, if all can be undone, and otherwise stop with this error.
    Again(Duration, Halt),
    /// Raise this, so that the run's own transaction runs again.
    Rerun(Halt),
}

impl WorkAttempt {
    pub(super) fn begin<T, P: Policies<T>>(task: &T, cx: &mut RunContext, may_await: bool) -> Self {
        Self {
            outer_limits: P::attempt_limit(task, cx).map(|limit| cx.limit_attempt(limit)),
            attempt: Attempt::with_savepoints(cx, may_await),
        }
    }

    pub(super) fn has_own_limit(&self) -> bool {
        self.outer_limits.is_some()
    }

    pub(super) fn has_savepoints(&self) -> bool {
        self.attempt.has_savepoints()
    }

    pub(super) fn open_savepoints<'a>(&'a self, cx: &'a mut RunContext) -> BoxFuture<'a, Flow> {
        let statements = self.attempt.open_savepoints(cx);
        statements.unwrap_or_else(|| Box::pin(std::future::ready(Ok(()))))
    }

    /// Ends the attempt. A task that `rolls_back` keeps its last attempt's writes, so that its
    /// `rollback` can see them.
    pub(super) fn decide<T, P: Policies<T>>(
        self,
        task: &T,
        cx: &mut RunContext,
        mut flow: Flow,
        last_delay: Option<Duration>,
        rolls_back: bool,
    ) -> Decision {
        let mut timed_out = false;
        if let Some(outer) = self.outer_limits {
            let late = cx.check_deadline().err().filter(|_| is_down_to_time(&flow));
            cx.end_attempt_limit(outer);
            timed_out = late.is_some() && !cx.is_late();
            flow = late.map_or(flow, Err);
        }
        let fault = flow.as_ref().err().and_then(Halt::fault);
        if cx.has_transactions() && fault.is_some_and(is_timeout) {
            cx.transactions().note_busy();
        }
        let decision = match cx.pass_attempt_point() {
            Ok(()) => Self::judge::<T, P>(task, cx, flow, timed_out, last_delay),
            Err(injected) => Decision::Again(Duration::ZERO, injected),
        };
        match &decision {
            Decision::Stop(flow) => self
                .attempt
                .close_savepoints(cx, rolls_back || !has_failed(flow)),
            Decision::Rerun(_) => self.attempt.close_savepoints(cx, false),
            Decision::Again(..) => _ = self.attempt.discard(cx),
        }
        decision
    }

    fn judge<T, P: Policies<T>>(
        task: &T,
        cx: &mut RunContext,
        flow: Flow,
        timed_out: bool,
        last_delay: Option<Duration>,
    ) -> Decision {
        let Err(halt) = &flow else {
            return Decision::Stop(flow);
        };
        cx.notice_fatal(halt);
        let error = if timed_out {
            halt.fault()
        } else {
            halt.cause()
        };
        let Some(error) = error.filter(|_| cx.check_fatal().is_ok()) else {
            return Decision::Stop(flow);
        };
        let conflict = cx
            .has_transactions()
            .then(|| cx.transactions().in_conflict(error))
            .flatten();
        let conflict = conflict.map(|slot| (slot.state.clone(), slot.owner));
        let earlier = cx
            .retries()
            .max(conflict.as_ref().map_or(0, |(state, _)| state.reruns));
        let policy = P::retry(task, cx, error, timed_out);
        let Some(delay) =
            policy.and_then(|policy| policy.delay_before(earlier.checked_add(1)?, last_delay))
        else {
            return Decision::Stop(flow);
        };
        if !has_time_for(cx, delay) {
            let failure = Signal::new(Status::Failed).with("code", "timeout");
            return Decision::Stop(Err(failure.caused_by(error.clone()).halt()));
        }
        // No savepoint cures a conflict, so the whole transaction has to run again.
        if let Some((state, owner)) = conflict {
            state.set_rerun(Some(delay));
            return match owner == cx.depth() {
                true => Decision::Rerun(cx.unwind_for_rerun(error.clone())),
                false => Decision::Stop(flow),
            };
        }

        Decision::Again(delay, halt.clone())
    }
}

fn has_failed(flow: &Flow) -> bool {
    flow.as_ref()
        .is_err_and(|halt| !matches!(halt.status(), Some(Status::Success | Status::Skipped)))
}

fn is_timeout(error: &Cause) -> bool {
    error.find::<TimedOut>().is_some()
}

/// Whether a late attempt has no failure of its own, so that the timeout is what to report.
fn is_down_to_time(flow: &Flow) -> bool {
    let is_cut_short =
        |halt: &Halt| halt.fault().is_some_and(is_timeout) || halt.code_is("timeout");
    !has_failed(flow) || flow.as_ref().is_err_and(is_cut_short)
}

fn has_time_for(cx: &RunContext, delay: Duration) -> bool {
    cx.deadline().is_none_or(|at| delay < clock::until(at))
}

/// Tells telemetry of the retry that is about to come.
pub(super) fn announce<T, P: Policies<T>>(
    task: &T,
    cx: &RunContext,
    delay: Duration,
    error: Option<&Cause>,
) {
    if let Some(error) = error {
        let (attempt, error) = (cx.retries() + 1, &**error);
        P::notify(
            task,
            &Event::Retried {
                cx,
                attempt,
                delay,
                error,
            },
        );
    }
}

/// The delay before a transaction that ended in a conflict runs again, if it is to.
pub(super) fn rerun<T, P: Policies<T>>(
    task: &T,
    cx: &RunContext,
    error: &Cause,
    requested: Option<Duration>,
) -> Option<Duration> {
    let own = || P::retry(task, cx, error, false)?.delay_before(cx.retries().checked_add(1)?, None);
    let delay = requested
        .or_else(own)
        .filter(|&delay| has_time_for(cx, delay))?;
    announce::<T, P>(task, cx, delay, Some(error));
    Some(delay)
}
