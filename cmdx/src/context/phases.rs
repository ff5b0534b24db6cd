//! Every change of a run's phase: settling, raising and the guard. Both colours call these.
//!
//! Each inlined function tests for the plain case and leaves the rest to one that is not inlined.

use super::actions::Name;
use super::cancel::Stage;
use super::deadline::TimedOut;
use super::transactions::SavepointDepths;
use super::{RunContext, Scope};
use crate::ending::cause::{self, Cause};
use crate::ending::flow::signal::Signal;
use crate::ending::flow::{Blame, Boxed, Raise, Repr};
use crate::stack::declaration::{Change, Declaration, Kind};
use crate::{Error, ErrorKind, Flow, Halt, Status};

/// Where a run stands. Only this file can change it.
#[derive(Clone, Copy)]
pub(super) struct RunState {
    phase: Phase,
    /// Every around callback continued, so the callbacks after them are due.
    reached_work: bool,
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
        reached_work: false,
    };
}

/// Stands for the innermost part of a chain, whose errors are blamed before they leave it.
pub(crate) const WORK: &Change = &Change::method("work");
const ROLLBACK: &Change = &Change::method("rollback");

/// How many actions had been filed when a layer called `next`.
#[derive(Clone, Copy)]
pub struct ActionId(u32);

impl ActionId {
    /// For the outermost layer of an async run, whose future then stores no mark. What the run's
    /// caller had filed is left out by [`RunContext::keep_callers_mark`].
    pub(crate) const OUTERMOST: Self = Self(0);
}

/// Before a layer calls `next`.
#[inline(always)]
pub fn mark(cx: &RunContext) -> ActionId {
    ActionId(cx.mark())
}

/// The guard: turns what the layer of `change` returned into what the layer outside it sees.
#[inline(always)]
pub fn conclude(
    cx: &mut RunContext,
    flow: Flow,
    change: &'static Change,
    mark: ActionId,
) -> Flow<Status> {
    match flow {
        Ok(()) if cx.state.phase == Phase::Settled => Ok(cx.report.status()),
        flow => cx
            .conclude_in_full(flow, change, mark)
            .map(|()| cx.report.status()),
    }
}

/// [`conclude`] around the `after` of a layer in halves. The optimizer can see that most leave the
/// context alone, and then there is nothing to test.
#[inline]
pub(crate) fn conclude_half(
    cx: &mut RunContext,
    result: Flow<Status>,
    change: &'static Change,
    mark: ActionId,
    after: impl FnOnce(&mut RunContext, Flow<Status>) -> Flow,
) -> Flow<Status> {
    let (status, phase) = (result.as_ref().ok().copied(), cx.state.phase);
    match (after(cx, result), status) {
        (Ok(()), Some(status)) if cx.state.phase == phase => Ok(status),
        (flow, _) => conclude(cx, flow, change, mark),
    }
}

/// [`conclude`], for a sync chain.
#[inline(always)]
pub(crate) fn conclude_sync(
    cx: &mut RunContext,
    flow: Flow,
    change: &'static Change,
    mark: ActionId,
) -> Flow<Status> {
    match (flow, cx.status()) {
        (Ok(()), Some(status)) => Ok(status),
        (flow, _) => cx.cold_path(|cx| {
            cx.conclude_in_full(flow, change, mark)
                .map(|()| cx.report.status())
        }),
    }
}

impl RunContext {
    /// The status, once the run is settled.
    #[inline]
    pub fn status(&self) -> Option<Status> {
        (self.state.phase == Phase::Settled).then(|| self.report.status())
    }

    /// Before the first layer.
    #[inline(always)]
    pub(crate) fn begin(&mut self, task: &'static Declaration, is_async: bool) {
        self.report.set_declaration(task);
        if is_async {
            self.position.is_awaited = true;
        }
    }

    #[inline]
    pub(super) fn stage(&self) -> Stage {
        match (self.state.phase, self.state.reached_work) {
            (Phase::Pending, false) => Stage::BeforeWork,
            (Phase::Pending, true) => Stage::AtWork,
            _ => Stage::CleaningUp,
        }
    }

    /// It leaves the status in the report: a `Flow<Status>` would come back through memory.
    #[cold]
    #[inline(never)]
    fn conclude_in_full(
        &mut self,
        flow: Flow,
        change: &'static Change,
        ActionId(mark): ActionId,
    ) -> Flow {
        let flow = match flow {
            Ok(()) => Err(self.returned_unsettled(change)),
            Err(halt) => self.absorb(halt, change).map(drop),
        };
        if flow.is_err() {
            self.record_attempt(mark, SavepointDepths::default());
        }
        flow
    }

    /// What a layer sees of the innermost part of a chain, which has its own guard.
    #[inline(always)]
    pub(crate) fn conclude_core(
        &mut self,
        flow: Flow<Status>,
        ActionId(mark): ActionId,
        is_async: bool,
    ) -> Flow<Status> {
        if flow.is_err() {
            self.cold_path_unless(is_async, |cx| {
                cx.record_attempt(mark, SavepointDepths::default())
            });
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
                self.absorb(error.into(), WORK)
            }
        }
    }

    /// What the layers that a cutoff has cancelled are taken to have returned.
    #[cold]
    pub(crate) fn cut_short(&mut self, late: TimedOut) -> Flow {
        self.leave_unfinished("clean-up", Cause::new(late), false);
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

    #[cfg(any(feature = "sqlite", feature = "postgres"))]
    pub(crate) fn set_retries(&mut self, retries: u32) {
        self.report.set_retries(retries);
    }

    #[inline(always)]
    pub(crate) fn has_reached_work(&self) -> bool {
        self.state.reached_work
    }

    /// Before `work` runs again.
    #[inline]
    pub(crate) fn count_retry(&mut self) {
        self.report.set_retries(self.retries() + 1);
    }

    /// Before a layer runs the rest of the chain. `once` is set for around callbacks.
    #[inline(always)]
    pub(crate) fn proceed(&mut self, once: bool) -> Flow {
        match self.state.phase {
            Phase::Pending => Ok(()),
            _ => self.cold_path(|cx| cx.restart(once)),
        }
    }

    /// Discards what an earlier attempt left, even one that was cancelled.
    #[cold]
    pub(crate) fn restart(&mut self, once: bool) -> Flow {
        self.check_fatal()?;
        if once && (self.state.phase != Phase::Pending || self.state.reached_work) {
            self.unsettle(Phase::Repeated);
            return Err("an around callback may continue only once".into());
        }
        self.clear_result(Phase::Pending);
        self.report.set_retries(0);
        self.report.set_rolled_back(false);
        self.state.reached_work = false;
        self.show_stage();
        self.forget_lateness();
        if let Some(scope) = &mut *self.scope {
            (scope.raised, scope.unsettled) = (None, None);
        }
        Ok(())
    }

    /// After a plain callback.
    #[inline(always)]
    pub(crate) fn after_callback(&mut self, flow: Flow, change: &'static Change) -> Flow {
        match flow {
            Ok(()) => self.check_fatal(),
            Err(halt) => self.absorb(halt, change).map(drop),
        }
    }

    /// Before the inputs are checked.
    #[inline(always)]
    pub(crate) fn reach_work(&mut self, is_async: bool) -> Flow {
        self.state.reached_work = true;
        match self.is_plain() {
            true => Ok(()),
            false => self.cold_path_unless(is_async, Self::reach_work_in_scope),
        }
    }

    /// [`reach_work`](Self::reach_work), where a limit may just have found the run `in_time`.
    #[inline(always)]
    pub(crate) fn reach_work_async(&mut self, in_time: bool) -> Flow {
        if !in_time || self.state.phase != Phase::Pending {
            return self.reach_work(true);
        }
        // That limit's watcher is still to be made, and will show the stage.
        self.state.reached_work = true;
        Ok(())
    }

    fn reach_work_in_scope(&mut self) -> Flow {
        self.check_fatal()?;
        self.show_stage();
        self.check_deadline()
    }

    /// Settles the run with the result of the checks and `work`.
    #[inline(always)]
    pub(crate) fn settle_work(&mut self, flow: Flow, is_async: bool) -> Flow<Status> {
        let status = match flow {
            Ok(()) if self.is_plain() => {
                self.report.record_status(Status::Success);
                Status::Success
            }
            Err(Halt(Repr::Literal(literal)))
                if self.is_plain() && self.report.can_hold(literal) =>
            {
                self.report.record_literal(literal);
                literal.status
            }
            flow => {
                self.cold_path_unless(is_async, move |cx| match flow {
                    Ok(()) => cx.succeed_in_scope(),
                    halted => cx.settle_work_in_full(halted),
                })?;
                return Ok(self.report.status());
            }
        };
        self.state.phase = Phase::Settled;
        Ok(status)
    }

    /// Settles a success, unless something stands in its way.
    fn succeed_in_scope(&mut self) -> Flow {
        let is_clear = |scope: &Scope| {
            scope.injector.is_none() && scope.raised.is_none() && !scope.limits.have_passed()
        };
        if self.state.phase != Phase::Pending || !self.scope.as_deref().is_some_and(is_clear) {
            return self.settle_work_in_full(Ok(()));
        }
        self.report.record_status(Status::Success);
        self.state.phase = Phase::Settled;
        self.show_stage();
        Ok(())
    }

    #[inline(never)]
    fn settle_work_in_full(&mut self, flow: Flow) -> Flow {
        let flow = flow
            .and_then(|()| self.pass_point(format_args!("after the work of {}", self.task_name())));
        if let Err(halt) = &flow {
            self.notice_fatal(halt);
        }
        self.check_fatal()?;
        let status = self.settle(match flow.map_err(Halt::open) {
            Ok(()) => Signal::new(Status::Success),
            Err(Boxed::Signal(signal)) => signal,
            Err(Boxed::Raise(raise)) => failure(raise.cause),
        });
        if status == Status::Failed {
            self.tell_observers();
        }
        Ok(())
    }

    /// A failed rollback must be seen, so `fail!` raises here. Other halts are dropped.
    pub(crate) fn after_rollback(&mut self, flow: Flow) -> Flow {
        let flow = flow.map_err(|halt| match halt.open() {
            Boxed::Signal(signal) if signal.status == Status::Failed => {
                let (reason, cause) = (signal.reason, signal.cause.or(signal.rejection));
                RollbackFailed { reason, cause }.into()
            }
            Boxed::Signal(signal) => signal.halt(),
            Boxed::Raise(raise) => Halt::raise(raise),
        });
        let error = flow.as_ref().err().and_then(Halt::cause).cloned();
        if !self.disarm_rollback(error.is_some())
            && let Some(error) = error.filter(|_| self.position.is_nested)
        {
            self.leave_unfinished(Name::Rollback(self.task_name()), error, true);
        }
        self.after_callback(flow, ROLLBACK)?;
        self.report.set_rolled_back(true);
        Ok(())
    }

    /// In place of [`after_rollback`](Self::after_rollback), if a cutoff cancelled it.
    #[cold]
    pub(crate) fn cut_rollback(&mut self, late: TimedOut) {
        self.disarm_rollback(false);
        self.leave_unfinished(Name::Rollback(self.task_name()), Cause::new(late), true);
    }

    /// Takes in a halt or an error from a middleware, a callback or `rollback`.
    #[cold]
    fn absorb(&mut self, halt: Halt, change: &'static Change) -> Flow<Status> {
        self.notice_fatal(&halt);
        self.check_fatal()?;
        match (halt, self.state.phase) {
            (_, Phase::Repeated) => Err(self.break_rule(ErrorKind::RepeatedContinuation, change)),
            (Halt(Repr::Literal(literal)), Phase::Pending)
                if self.is_plain() && self.report.can_hold(literal) =>
            {
                self.report.record_literal(literal);
                self.state.phase = Phase::Settled;
                Ok(literal.status)
            }
            (halt, phase) => match (halt.open(), phase) {
                (Boxed::Signal(_), Phase::Settled) => Ok(self.report.status()),
                (Boxed::Signal(signal), _) => Ok(self.settle(signal)),
                (Boxed::Raise(mut raise), _) => {
                    if let Blame::Pending = raise.blame {
                        raise.blame = Blame::Change(change);
                    }
                    Err(self.raise(raise, Phase::Raised))
                }
            },
        }
    }

    /// A layer returned `Ok(())`, and yet the run is not settled.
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
        let swallowed = self
            .scope_mut()
            .raised
            .take()
            .filter(|_| kind == ErrorKind::Swallowed);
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
            Repr::Boxed(boxed) => match &**boxed {
                Boxed::Raise(raise) => Some(&raise.cause),
                Boxed::Signal(signal) => signal.cause.as_ref().or(signal.rejection.as_ref()),
            },
        };
        for error in cause.into_iter().flat_map(|cause| cause::chain(&**cause)) {
            if let Some(error) = error.downcast_ref() {
                self.inherit_fatal(error);
            }
        }
    }

    #[inline(always)]
    pub(crate) fn check_fatal(&mut self) -> Flow {
        match self.state.phase {
            Phase::Fatal => Err(self.raised()),
            _ => Ok(()),
        }
    }

    #[cold]
    fn raised(&mut self) -> Halt {
        let raise = self.scope_mut().raised.clone();
        Halt::raise(raise.expect("a fatal phase keeps its error"))
    }

    fn raise(&mut self, raise: Raise, phase: Phase) -> Halt {
        self.unsettle(phase);
        self.scope_mut().raised = Some(raise.clone());
        Halt::raise(raise)
    }

    fn unsettle(&mut self, phase: Phase) {
        if self.status().is_some() {
            self.report.reapply_halt_keys();
            let report = self.report.clone();
            self.scope_mut().unsettled = Some(Box::new(report));
        }
        self.clear_result(phase);
    }

    fn clear_result(&mut self, phase: Phase) {
        self.state.phase = phase;
        self.report.erase();
        self.clear_value();
        self.show_stage();
    }

    fn settle(&mut self, mut signal: Signal) -> Status {
        if signal.status != Status::Failed
            && let Some(timeout) = self.lateness()
        {
            signal = timeout;
        }
        if let Some(answered) = self.scope.as_mut().and_then(|scope| scope.raised.take()) {
            self.discard_attempt(signal.status != Status::Failed);
            if signal.rejection.is_none() {
                signal.cause.get_or_insert(answered.cause);
            }
        }
        let status = signal.status;
        self.state.phase = Phase::Settled;
        self.report.record(signal);
        self.show_stage();
        status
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
