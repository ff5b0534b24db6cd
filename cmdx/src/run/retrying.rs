//! What follows an attempt at `work`, in a task with a retry policy.

use std::time::Duration;

use super::observation::emit;
use super::policies::Policies;
use super::retry::Retry;
use crate::context::attempt::Attempt;
use crate::context::deadline::AttemptLimit;
use crate::context::transactional::Close;
use crate::ending::cause::Cause;
use crate::ending::flow::signal::Signal;
use crate::support::clock;
use crate::{Event, Flow, Halt, RunContext, Status, TimedOut};
use futures_util::future::BoxFuture;

/// One attempt at `work`, in a task with a retry policy.
pub(super) struct WorkAttempt {
    attempt: Attempt,
    limit: Option<AttemptLimit>,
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
            limit: P::attempt_limit(task, cx).map(|limit| AttemptLimit::new(cx, limit)),
            attempt: Attempt::with_checkpoint(cx, may_await),
        }
    }

    pub(super) fn has_own_limit(&self) -> bool {
        self.limit.is_some()
    }

    pub(super) fn has_checkpoint(&self) -> bool {
        self.attempt.has_checkpoint()
    }

    pub(super) fn open<'a>(&'a self, cx: &'a mut RunContext) -> BoxFuture<'a, Flow> {
        Box::pin(self.attempt.open(cx))
    }

    /// Ends the attempt. A task that `rolls_back` leaves the writes of a last attempt that has failed
    /// undecided, so that its `rollback` can see them.
    pub(super) fn decide<T, P: Policies<T>>(
        self,
        task: &T,
        cx: &mut RunContext,
        mut flow: Flow,

        rolls_back: bool,
    ) -> Decision {
        let mut timed_out = false;
        if let Some(limit) = self.limit {
            let late = cx
                .check_deadline()
                .err()
                .filter(|_| failed_only_by_timeout(&flow));
            limit.end(cx);
            timed_out = late.is_some() && !cx.is_late();
            flow = late.map_or(flow, Err);
        }
        let fault = flow.as_ref().err().and_then(Halt::fault);
        if let Some(open) = cx.transactions()
            && fault.is_some_and(is_timeout)
        {
            open.note_abandoned_statement();
        }
        let injected = cx
            .injector()
            .map(|injector| injector.check_attempt(cx.retries() + 1, cx.task_name()));
        let decision = match injected.unwrap_or(Ok(())) {
            Ok(()) => Self::judge::<T, P>(task, cx, flow, timed_out),
            Err(injected) => Decision::Again(Duration::ZERO, injected),
        };
        match &decision {
            Decision::Stop(flow) if !has_failed(flow) => self.attempt.close(cx, Close::Keep),
            Decision::Stop(_) if rolls_back => {}
            Decision::Stop(_) | Decision::Rerun(_) => self.attempt.close(cx, Close::Discard),
            Decision::Again(..) => _ = self.attempt.discard(cx),
        }
        decision
    }

    fn judge<T, P: Policies<T>>(
        task: &T,
        cx: &mut RunContext,
        flow: Flow,
        timed_out: bool,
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
        let conflict = cx.transactions().and_then(|open| open.conflict(error));
        // A nested run starts afresh each time that its parent's transaction runs again.
        let reruns = conflict
            .filter(|conflict| conflict.owner != cx.depth())
            .map_or(0, |conflict| conflict.reruns);
        let policy = P::retry(task, cx, error, timed_out);
        let Some(delay) = policy.and_then(|policy| count(cx, &policy, reruns)) else {
            return Decision::Stop(flow);
        };
        if !has_time_for(cx, delay) {
            return Decision::Stop(Err(out_of_time(halt.clone())));
        }
        // Taking back one attempt cures no conflict, so the whole transaction has to run again.
        if let Some((conflict, open)) = conflict.zip(cx.transactions()) {
            open.request_rerun(error, delay);
            return match conflict.owner == cx.depth() {
                true => Decision::Rerun(cx.unwind_for_rerun(error.clone())),
                false => Decision::Stop(flow),
            };
        }

        Decision::Again(delay, halt.clone())
    }
}

/// Counts one more retry by this policy, which has made at least `earlier`, and gives its delay. Past the
/// policy's limit it gives `None`.
fn count(cx: &mut RunContext, policy: &Retry, earlier: u32) -> Option<Duration> {
    let count = cx.retry_count(policy.policy);
    let number = count.retries.max(earlier).checked_add(1)?;
    let delay = policy.delay_before(number, count.last_delay)?;
    (count.retries, count.last_delay) = (number, Some(delay));
    Some(delay)
}

/// The failure of a run that has no time left to retry after this error.
pub(super) fn out_of_time(halt: Halt) -> Halt {
    let failure = Signal::new(Status::Failed).with("code", "timeout");
    halt.fault()
        .cloned()
        .map_or(halt, |error| failure.caused_by(error).halt())
}

fn has_failed(flow: &Flow) -> bool {
    flow.as_ref()
        .is_err_and(|halt| !matches!(halt.status(), Some(Status::Success | Status::Skipped)))
}

fn is_timeout(error: &Cause) -> bool {
    error.find::<TimedOut>().is_some()
}

/// Whether a late attempt has no failure of its own, so that the timeout is what to report.
fn failed_only_by_timeout(flow: &Flow) -> bool {
    let is_cut_short =
        |halt: &Halt| halt.fault().is_some_and(is_timeout) || halt.code_is("timeout");
    !has_failed(flow) || flow.as_ref().is_err_and(is_cut_short)
}

fn has_time_for(cx: &RunContext, delay: Duration) -> bool {
    cx.deadline().is_none_or(|at| delay < clock::until(at))
}

/// Tells telemetry of the retry that is about to come.
pub(super) fn announce<T, P: Policies<T>>(cx: &RunContext, delay: Duration, error: Option<&Cause>) {
    if let Some(error) = error {
        let (attempt, error) = (cx.retries() + 1, &**error);
        emit::<T, P>(&Event::Retried {
            cx,
            attempt,
            delay,
            error,
        });
    }
}

/// The delay before a transaction that ended in a conflict runs again, if it is to.
pub(super) fn rerun<T, P: Policies<T>>(
    task: &T,
    cx: &mut RunContext,
    error: &Cause,
    requested: Option<Duration>,
) -> Option<Duration> {
    let delay = match requested {
        Some(delay) => delay,
        None => {
            let policy = P::retry(task, cx, error, false)?;
            count(cx, &policy, 0)?
        }
    };
    has_time_for(cx, delay).then(|| announce::<T, P>(cx, delay, Some(error)))?;
    Some(delay)
}
