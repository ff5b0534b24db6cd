//! Every change of a run's phase, for sync and async runs alike: settling, raising and the guard.
//!
//! Each inlined function tests for the plain case and leaves the rest to one that is not inlined.

use super::RunContext;

use super::attempt::Attempt;
use super::progress::Stage;
use super::rollback::Rollback;
use crate::TimedOut;
use crate::actions::{self, ActionId};
use crate::ending::cause::{self, Cause};
use crate::ending::flow::signal::{Answer, Signal};
use crate::ending::flow::{Blame, Raise, Repr};
use crate::stack::declaration::{Change, Declaration, Kind};
use crate::{Error, ErrorKind, Flow, Halt, Report, Status};

/// Where a run stands. Only this file can change it.
#[derive(Clone, Copy)]
pub(super) struct RunState {
    phase: Phase,
    /// This says whether `work` has begun, in this attempt or in an earlier one.
    work: Work,
    /// Whether a layer's call of `next` has ended or been dropped, and is to be discarded before another.
    is_spent: bool,
}

/// Whether `work` has begun.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Work {
    Never,
    InThisAttempt,
    InAnEarlierAttempt,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Pending,
    /// The report has the status.
    Settled,
    /// An error is on its way out, and a layer may answer it.
    Raised,
    /// An around callback has just continued for a second time.
    Repeated,
    /// One of the guard's errors is on its way out, and nothing may stop it.
    Fatal,
}

impl RunState {
    pub(super) const NEW: Self = Self {
        phase: Phase::Pending,
        work: Work::Never,
        is_spent: false,
    };
}

/// Stands in for a layer where the guard checks the innermost part of a chain.
pub(crate) const WORK: &Change = &Change::method("work");
const ROLLBACK: &Change = &Change::method("rollback");

/// An error on its way out of a run.
#[derive(Default)]
pub(super) struct Unwinding {
    pub(super) raised: Option<Raise>,
    /// The result that the error unsettled.
    pub(super) unsettled: Option<Report>,
}

impl RunContext {
    pub(super) fn unwinding(&mut self) -> &mut Unwinding {
        self.scope_mut().unwinding.get_or_insert_default()
    }

    #[inline]
    pub(super) fn take_raised(&mut self) -> Option<Raise> {
        self.scope.as_mut()?.unwinding.as_mut()?.raised.take()
    }

    /// The guard: turns what the layer of `change` returned into what the layer outside it sees.
    /// `first_action` is the [`next_action`](Self::next_action) from before that layer started.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn guard(
        &mut self,
        flow: Flow,
        change: &'static Change,
        first_action: ActionId,
        is_async: bool,
    ) -> Flow<Status> {
        match flow {
            Ok(()) if self.state.phase == Phase::Settled => Ok(self.report.status()),
            flow => {
                std::hint::cold_path();
                self.cold_path(is_async, |cx| {
                    cx.guard_unsettled(flow, change, first_action)
                })?;
                Ok(self.report.status())
            }
        }
    }

    /// Runs a second half, and then the [guard](Self::guard) unless the half changed nothing. The
    /// optimizer can see that most halves leave the context alone, so that this costs them no test.
    #[inline]
    pub(crate) fn guard_second_half(
        &mut self,
        result: Flow<Status>,
        after: impl FnOnce(&mut Self, Flow<Status>) -> Flow,
        change: &'static Change,
        first_action: ActionId,
    ) -> Flow<Status> {
        let (status, phase) = (result.as_ref().ok().copied(), self.state.phase);
        match (after(self, result), status) {
            (Ok(()), Some(status)) if self.state.phase == phase => Ok(status),
            (flow, _) => self.guard(flow, change, first_action, true),
        }
    }

    /// The status, once the run is settled.
    #[inline]
    pub fn status(&self) -> Option<Status> {
        (self.state.phase == Phase::Settled).then(|| self.report.status())
    }

    /// Starts a run of this task, before its first layer.
    #[inline]
    pub(crate) fn begin(&mut self, task: &'static Declaration, is_async: bool) {
        self.report.set_declaration(task);
        if is_async {
            self.position.is_awaited = true;
        }
    }

    #[inline]
    pub(super) fn stage(&self) -> Stage {
        match (self.state.phase, self.has_reached_work()) {
            (Phase::Pending, false) => Stage::BeforeWork,
            (Phase::Pending, true) => Stage::AtWork,
            _ => Stage::CleaningUp,
        }
    }

    /// The guard, for a layer that halted, raised an error, or returned with the run unsettled.
    #[cold]
    #[inline(never)]
    fn guard_unsettled(
        &mut self,
        flow: Flow,
        change: &'static Change,
        first_action: ActionId,
    ) -> Flow {
        let flow = match flow {
            Ok(()) => Err(self.returned_unsettled(change)),
            Err(halt) => self.handle_halt(halt, change).map(drop),
        };
        if flow.is_err() {
            self.record_attempt(Attempt::since(first_action));
        }
        flow
    }

    /// What a layer gets in place of another attempt, when the last could not be undone.
    #[cold]
    pub(crate) fn refuse_attempt(&mut self) -> Flow<Status> {
        match self.state.phase {
            Phase::Settled if self.report.is_failed() => Ok(Status::Failed),
            Phase::Raised | Phase::Fatal => Err(self.raised()),
            _ => {
                let error =
                    "an attempt was discarded and could not be undone, so there is no other";
                self.handle_halt(error.into(), WORK)
            }
        }
    }

    /// The result of layers that were cancelled at the end of the grace period.
    #[cold]
    pub(crate) fn cut_short(&mut self, late: TimedOut) -> Flow {
        self.leave_unfinished("clean-up", Cause::new(late), actions::Kind::Commit);
        match self.state.phase {
            // What was cancelled may have been the commit.
            Phase::Settled if self.report.is_ok() => Err(late.into()),
            _ => Err(self.timed_out()),
        }
    }

    /// Leaves `work` without settling the run, so that its transaction can run again.
    pub(crate) fn unwind_for_rerun(&mut self, error: Cause) -> Halt {
        let raise = Raise {
            cause: error,
            blame: Blame::Change(WORK),
        };
        self.raise(raise, Phase::Raised)
    }

    #[inline]
    pub(crate) fn has_reached_work(&self) -> bool {
        self.state.work == Work::InThisAttempt
    }

    /// Whether `work` has begun in any attempt of this run.
    pub(crate) fn has_ever_reached_work(&self) -> bool {
        self.state.work != Work::Never
    }

    /// Counts a retry, before `work` runs again.
    #[inline]
    pub(crate) fn count_retry(&mut self) {
        self.report.set_retries(self.retries() + 1);
        self.undoing().count_try();
        self.restarts += 1;
    }

    /// Whether this is the context of a run of this task.
    #[inline]
    pub(crate) fn belongs_to(&self, task: &'static Declaration) -> bool {
        self.report.is_of(task)
    }

    /// Whether a layer's call of `next` has left something that another call must discard.
    #[inline]
    pub(crate) fn is_spent(&self) -> bool {
        self.state.is_spent
    }

    pub(super) fn mark_spent(&mut self) {
        self.state.is_spent = true;
    }

    /// Discards what an earlier attempt left, even one that was cancelled.
    #[cold]
    pub(crate) fn restart(&mut self, once: bool) -> Flow {
        self.check_fatal()?;
        if once && (self.state.phase != Phase::Pending || self.has_reached_work()) {
            self.unsettle(Phase::Repeated);
            return Err("an around callback may continue only once".into());
        }
        self.clear_result(Phase::Pending);
        self.restarts += 1;
        self.state.is_spent = false;
        self.report.set_retries(0);
        self.report.set_rolled_back(false);
        if self.has_reached_work() {
            self.state.work = Work::InAnEarlierAttempt;
        }
        self.publish_stage();
        self.publish_new_limits();

        if let Some(scope) = &mut *self.scope {
            (*scope.unwinding, scope.retry_counts) = Default::default();
        }
        Ok(())
    }

    /// [`restart`](Self::restart), for a transaction that runs again after this many retries.
    pub(crate) fn restart_keeping(&mut self, retries: u32) -> Flow {
        let counts = std::mem::take(&mut self.scope_mut().retry_counts);
        self.restart(false)?;
        self.scope_mut().retry_counts = counts;
        self.report.set_retries(retries);
        Ok(())
    }

    /// Takes in what a plain callback returned.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn after_callback(&mut self, flow: Flow, change: &'static Change) -> Flow {
        match flow {
            Ok(()) => self.check_fatal(),
            Err(halt) => self.handle_halt(halt, change).map(drop),
        }
    }

    /// Notes that every around callback has continued, and refuses to start `work` too late. If the context has stubs it
    /// calls `with_stubs`, so that a run with only values needs no test for those.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn reach_work<R: Default>(
        &mut self,
        is_async: bool,
        with_stubs: impl FnOnce(&mut Self) -> Flow<R>,
    ) -> Flow<R> {
        self.state.work = Work::InThisAttempt;
        if self.has_only_values() {
            return Ok(R::default());
        }
        self.cold_path(is_async, |cx| {
            cx.check_fatal()?;
            cx.publish_stage();
            cx.check_deadline()?;
            if cx.has_stubs() {
                with_stubs(cx)
            } else {
                Ok(R::default())
            }
        })
    }

    /// Settles the run with the result of the checks and `work`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn settle_work(&mut self, flow: Flow, is_async: bool) -> Flow {
        match flow {
            Ok(()) if self.has_only_values() => self.settle(Report::record_success),
            Err(Halt(Repr::Literal(literal)))
                if self.has_only_values() && self.report.can_hold(literal) =>
            {
                self.settle(|report| report.record_literal(literal));
            }
            flow => return self.cold_path(is_async, |cx| cx.settle_work_slow(flow)),
        }
        Ok(())
    }

    /// Passes the point after `work` at which a test may fail the run.
    pub(crate) fn pass_end_of_work(&self) -> Flow {
        self.check_injected_failure(format_args!("after the work of {}", self.task_name()))
    }

    /// Settles the run after `work` gave an error, or while a test, a deadline or an observer may
    /// have a say.
    #[inline(never)]
    fn settle_work_slow(&mut self, flow: Flow) -> Flow {
        let flow = flow.and_then(|()| self.pass_end_of_work());
        if let Err(halt) = &flow {
            self.notice_fatal(halt);
        }
        self.check_fatal()?;
        self.review_and_settle(match flow.map_err(Halt::into_answer) {
            Ok(()) => Answer::Success,
            Err(Ok(answer)) => answer,
            Err(Err(raise)) => failure(raise.cause).into(),
        });
        if let (Some(scope), Some(error)) = (&*self.scope, self.report.shared_cause())
            && self.report.is_failed()
        {
            scope
                .observers
                .emit(error, self.depth(), scope.times.is_parent_late());
        }
        Ok(())
    }

    /// A failed rollback must be seen, so `fail!` raises here. Other halts are dropped.
    pub(crate) fn after_rollback(&mut self, flow: Flow) -> Flow {
        let flow = flow.map_err(|halt| match halt.clone().into_answer().map(Signal::from) {
            Ok(signal) if signal.status == Status::Failed => {
                let (reason, cause) = (signal.reason, signal.cause.or(signal.rejection));
                RollbackFailed { reason, cause }.into()
            }
            _ => halt,
        });
        self.disarm_rollback();
        match flow.as_ref().err().and_then(Halt::cause).cloned() {
            // A step is kept until its parent has ended, and so can try again then.
            Some(_) if self.is_step() => self.scope_mut().rollback = Rollback::Failed,
            Some(error) if self.position.is_nested => self.leave_rollback_unfinished(error),
            _ => {}
        }
        self.after_callback(flow, ROLLBACK)?;
        self.report.set_rolled_back(true);
        Ok(())
    }

    /// Takes in a halt or an error from a middleware, a callback or `rollback`.
    #[cold]
    fn handle_halt(&mut self, halt: Halt, change: &'static Change) -> Flow<Status> {
        self.notice_fatal(&halt);
        self.check_fatal()?;
        match (halt.into_answer(), self.state.phase) {
            (_, Phase::Repeated) => {
                return Err(self.break_rule(ErrorKind::RepeatedContinuation, change));
            }
            // To drop this failure would give the caller an answer that the entry has refused.
            (Ok(answer), Phase::Settled)
                if answer.status() == Status::Failed && self.report.is_ok() =>
            {
                let error = Error::late(change, self.report.answered_by(answer));
                return Err(self.raise(Raise::by_rule(error), Phase::Raised));
            }
            (Ok(_), Phase::Settled) => {}
            (Ok(answer), _) => self.review_and_settle(answer),
            (Err(mut raise), _) => {
                if let Blame::Pending = raise.blame {
                    raise.blame = Blame::Change(change);
                }
                return Err(self.raise(*raise, Phase::Raised));
            }
        }
        Ok(self.report.status())
    }

    /// The error for a layer that returned `Ok(())` although the run is not settled.
    #[cold]
    fn returned_unsettled(&mut self, change: &'static Change) -> Halt {
        let kind = match (self.state.phase, change.kind) {
            (Phase::Fatal, _) => return self.raised(),
            (Phase::Raised, _) => ErrorKind::Swallowed,
            (Phase::Repeated, _) => ErrorKind::RepeatedContinuation,
            (_, Kind::AroundExecution) => ErrorKind::MissingContinuation,
            _ => ErrorKind::MissingYield,
        };
        self.break_rule(kind, change)
    }

    #[cold]
    pub(crate) fn break_rule(&mut self, kind: ErrorKind, change: &'static Change) -> Halt {
        let swallowed = self.take_raised().filter(|_| kind == ErrorKind::Swallowed);
        let error = Error::at(
            kind,
            self.task_name(),
            change,
            swallowed.map(|raise| raise.cause),
        );
        let phase = if error.is_fatal() {
            Phase::Fatal
        } else {
            Phase::Raised
        };
        self.raise(Raise::by_rule(error), phase)
    }

    /// Raises an error in place of `work`, which no policy retries and no layer can answer.
    #[cold]
    pub(super) fn refuse_work(&mut self, cause: Cause) -> Halt {
        self.raise(
            Raise {
                cause,
                blame: Blame::Change(WORK),
            },
            Phase::Fatal,
        )
    }

    /// Makes another run's missing yield or continuation this run's too.
    pub(crate) fn inherit_fatal(&mut self, error: &Error) {
        if error.is_fatal() && self.state.phase != Phase::Fatal {
            self.raise(Raise::by_rule(error.clone()), Phase::Fatal);
        }
    }

    /// Finds a fatal error that came through `?` or `cause:` from a run with its own context.
    pub(crate) fn notice_fatal(&mut self, halt: &Halt) {
        let cause = match &halt.0 {
            Repr::Literal(_) => None,
            Repr::Raise(raise) => Some(&raise.cause),
            Repr::Signal(signal) => signal.cause.as_ref().or(signal.rejection.as_ref()),
        };
        for error in cause.into_iter().flat_map(|cause| cause::chain(&**cause)) {
            if let Some(error) = error.downcast_ref() {
                self.inherit_fatal(error);
            }
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn check_fatal(&mut self) -> Flow {
        match self.state.phase {
            Phase::Fatal => Err(self.raised()),
            _ => Ok(()),
        }
    }

    #[cold]
    fn raised(&mut self) -> Halt {
        let raise = self.unwinding().raised.clone();
        Halt::raise(raise.expect("a fatal phase keeps its error"))
    }

    fn raise(&mut self, raise: Raise, phase: Phase) -> Halt {
        self.unsettle(phase);
        self.unwinding().raised = Some(raise.clone());
        Halt::raise(raise)
    }

    fn unsettle(&mut self, phase: Phase) {
        if self.status().is_some() {
            self.report.reapply_halt_keys();
            let report = self.report.clone();
            self.unwinding().unsettled = Some(report);
        }
        self.clear_result(phase);
    }

    fn clear_result(&mut self, phase: Phase) {
        self.state.phase = phase;
        self.report.erase();
        self.clear_value();
        self.publish_stage();
    }

    /// Gives the run its status. No other function does.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn settle(&mut self, record: impl FnOnce(&mut Report)) {
        record(&mut self.report);
        self.state.phase = Phase::Settled;
    }

    /// Settles a run that may have a deadline, or an error that this answers.
    #[inline]
    fn review_and_settle(&mut self, answer: Answer) {
        let answer = self.review(answer);
        let is_before_work = !self.has_ever_reached_work();
        self.settle(|report| report.record_answer(answer, is_before_work));
        self.publish_stage();
    }

    /// Fails a run that is late, and discards the attempt whose error a layer has answered.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn review(&mut self, mut answer: Answer) -> Answer {
        if answer.status() != Status::Failed && self.is_late() {
            answer = self.timeout_signal().into();
        }
        match self.take_raised() {
            Some(answered) => self.answer_error(answered, answer.into()),
            // The layer has dropped an attempt before its end, and answers in its place.
            None if self.state.is_spent => {
                self.discard_last_attempt(answer.status() != Status::Failed);
                answer
            }
            None => answer,
        }
    }

    /// Discards the attempt that raised an error, and keeps the error as the cause of the layer's answer.
    #[cold]
    fn answer_error(&mut self, answered: Raise, mut signal: Signal) -> Answer {
        self.discard_last_attempt(signal.status != Status::Failed);
        if signal.rejection.is_none() {
            signal.cause.get_or_insert(answered.cause);
        }
        signal.into()
    }
}

/// The failure for an error in `work`. If that is another run's, the origin is that run's too.
fn failure(cause: Cause) -> Signal {
    let origin = cause.find::<Error>().map(|error| {
        let origin = error.failure().and_then(|report| report.origin());
        origin.unwrap_or(error.task_name()).to_owned()
    });
    let signal = Signal::new(Status::Failed).caused_by(cause);
    Signal { origin, ..signal }
}

#[derive(Debug, thiserror::Error)]
#[error("{}", reason.as_deref().unwrap_or("failed"))]
struct RollbackFailed {
    reason: Option<String>,
    #[source]
    cause: Option<Cause>,
}
