//! What follows an attempt at `work`, in a task with a retry policy.

use std::time::Duration;

use super::policies::Policies;
use crate::context::deadline::Limits;
use crate::context::transactions::SavepointDepths;
use crate::ending::cause::Cause;
use crate::ending::flow::signal::Signal;
use crate::support::clock;
use crate::support::cold_option::ColdBox;
use crate::support::executor::BoxFuture;
use crate::{Event, Flow, Halt, RunContext, Status, TimedOut};

/// What one attempt must put back. Most need nothing.
struct Setting {
    outer_limits: Option<Limits>,
    levels: SavepointDepths,
}

/// One attempt at `work`.
pub(super) struct WorkAttempt {
    mark: u32,
    setting: ColdBox<Setting>,
}

pub(super) enum Decision {
    Stop(Flow),
    /// WorkAttempt again after this delay, if all can be undone, and otherwise stop with this error.
    Again(Duration, Halt),
    /// Raise this, so that the run's own transaction runs again.
    Rerun(Halt),
}

impl WorkAttempt {
    #[inline(always)]
    pub(super) fn begin<T, P: Policies<T>>(task: &T, cx: &mut RunContext, may_await: bool) -> Self {
        let limit = P::attempt_limit(task, cx);
        let has_setting = P::RETRIES && (limit.is_some() || cx.has_transactions());
        let setting = has_setting.then(|| {
            Box::new(Setting {
                outer_limits: limit.map(|limit| cx.limit_attempt(limit)),
                levels: cx.transactions().levels(may_await),
            })
        });
        Self {
            mark: cx.mark(),
            setting: ColdBox::new(setting),
        }
    }

    #[inline(always)]
    pub(super) fn is_timed(&self) -> bool {
        self.setting
            .as_ref()
            .is_some_and(|setting| setting.outer_limits.is_some())
    }

    #[inline(always)]
    pub(super) fn has_savepoints(&self) -> bool {
        self.setting
            .as_ref()
            .is_some_and(|setting| !setting.levels.is_empty())
    }

    pub(super) fn open_savepoints<'a>(&'a self, cx: &'a mut RunContext) -> BoxFuture<'a, Flow> {
        match &*self.setting {
            Some(setting) => cx.transactions().open_savepoints(&setting.levels, None),
            None => Box::pin(std::future::ready(Ok(()))),
        }
    }

    /// Ends the attempt. A task that `rolls_back` keeps its last attempt's writes, for that to see.
    pub(super) fn decide<T, P: Policies<T>>(
        mut self,
        task: &T,
        cx: &mut RunContext,
        mut flow: Flow,
        last_delay: Option<Duration>,
        rolls_back: bool,
    ) -> Decision {
        let Some(Setting {
            outer_limits,
            levels,
        }) = self.setting.take().map(|setting| *setting)
        else {
            return self.judge::<T, P>(task, cx, flow, false, last_delay);
        };
        let mut timed_out = false;
        if let Some(outer) = outer_limits {
            let late = cx.check_deadline().err().filter(|_| is_down_to_time(&flow));
            cx.restore_limits(outer);
            timed_out = late.is_some() && !cx.is_late();
            flow = late.map_or(flow, Err);
        }
        if flow
            .as_ref()
            .is_err_and(|halt| halt.fault().is_some_and(is_timeout))
        {
            cx.transactions().note_busy();
        }
        let decision = self.judge::<T, P>(task, cx, flow, timed_out, last_delay);
        match &decision {
            Decision::Stop(flow) if rolls_back || !has_failed(flow) => {
                cx.transactions().keep(&levels)
            }
            _ => cx.transactions().roll_back(&levels),
        }
        decision
    }

    fn judge<T, P: Policies<T>>(
        self,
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
        // No savepoint cures a conflict: only its whole transaction can run again.
        if let Some((state, owner)) = conflict {
            state.set_rerun(Some(delay));
            return match owner == cx.depth() {
                true => Decision::Rerun(cx.unwind_for_rerun(error.clone())),
                false => Decision::Stop(flow),
            };
        }
        cx.discard_actions(self.mark..cx.mark());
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

/// Whether a late attempt has no failure of its own to report.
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
