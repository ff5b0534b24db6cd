//! Running the actions that the ledger says are due, each exactly once.

use std::future::poll_fn;
use std::task::{Context, Poll, Waker, ready};

use futures_util::FutureExt;

use super::action::{Body, BoxedAction, Name};
use super::action_context::ActionContext;
use super::background;
use super::running::{Finished, Running, Waited};
use crate::RunContext;
use crate::actions::{Due, Kind};
use crate::context::cleanup::CleanupTimeout;
use crate::context::progress::CancelGuard;
use crate::context::times::Deadline;
use crate::ending::cause::Cause;
use crate::support::ambient::Correlator;
use crate::support::executor::block_on;

impl RunContext {
    /// Runs all that is due. Dropping the future interrupts no action.
    pub(crate) fn run_actions(&mut self) -> impl Future<Output = ()> + Send {
        let cancel_guard = CancelGuard::new(self);
        poll_fn(move |waker| {
            let _held = &cancel_guard;
            self.poll_actions(waker)
        })
    }

    pub(in crate::context) fn poll_actions(&mut self, waker: &mut Context<'_>) -> Poll<()> {
        Runner(self).advance(waker, true)
    }

    /// Runs all that is due, but leaves an async action, and all after it, to an async run around
    /// this one.
    pub(crate) fn run_actions_blocking(&mut self) {
        let idle = &mut Context::from_waker(Waker::noop());
        if Runner(self).advance(idle, false).is_pending() && !self.position.is_awaited {
            block_on(self.run_actions());
        }
    }
}

/// Starts, polls and accounts for the actions of one run.
pub(in crate::context) struct Runner<'a>(pub(in crate::context) &'a mut RunContext);

impl Runner<'_> {
    /// Unless it `may_await`, it stops before the first async action.
    fn advance(&mut self, waker: &mut Context<'_>, may_await: bool) -> Poll<()> {
        self.decide_provisional();
        if self.0.actions().is_none_or(|actions| actions.is_idle()) {
            return Poll::Ready(());
        }
        let id = self.0.correlation_id().map(str::to_owned);
        Correlator::scope_if(id, || {
            while !self.0.actions_mut().is_idle() && ready!(self.advance_once(waker, may_await)) {}
            Poll::Ready(())
        })
    }

    /// Gives `false` if the actions that are left must wait: the time is up, or the task's own `rollback`
    /// comes first.
    fn advance_once(&mut self, waker: &mut Context<'_>, may_await: bool) -> Poll<bool> {
        let is_in_transaction =
            self.0.has_transactions() && !self.0.actions_mut().ledger.is_closing();
        let actions = self.0.actions_mut();
        if let Some(running) = actions.running.pop_front_if(|_| may_await) {
            return self.poll_running(running, is_in_transaction, waker);
        }
        if !actions.running.is_empty() {
            return Poll::Pending;
        }
        if actions
            .ledger
            .next_due()
            .is_some_and(BoxedAction::is_placeholder)
        {
            return Poll::Ready(false);
        }
        let Some(is_async) = actions.ledger.next_due().map(BoxedAction::is_async) else {
            if let Some(commit) = &mut actions.commit {
                let outcome = ready!(commit.as_mut().poll(waker));
                self.0.apply_commit_outcome(&outcome, true);
                let actions = self.0.actions_mut();
                actions.commit = None;
                actions.ledger.set_awaits_commit(false);
            }
            return Poll::Ready(true);
        };
        if is_in_transaction && self.0.times().passed_deadline().is_some() {
            return Poll::Ready(false);
        }
        if is_async
            && let Some(cutoff) = self
                .0
                .times()
                .action_cutoff()
                .filter(|cutoff| cutoff.has_passed())
        {
            if self.0.actions_mut().ledger.is_closing() {
                background::leave_rest(self.0, cutoff.error());
            }
            return Poll::Ready(false);
        }
        if is_async && !may_await {
            return Poll::Pending;
        }
        if let Some(due) = self.0.actions_mut().ledger.take_due() {
            self.start(due);
        }
        Poll::Ready(true)
    }

    fn start(&mut self, mut due: Due<BoxedAction>) {
        if let Body::Release(key) = due.action.body {
            let Some(release) = key.release() else { return };
            due.action.body = Body::of_future(release.map(Ok));
        }
        let (mut context, handover) = ActionContext::new(self.0, &due);
        if due.kind == Kind::Undo
            && due.action.name.is_listed()
            && let Some(injector) = self.0.injector()
            && let result @ Err(_) = injector.check_undo(&due.action.name)
        {
            return self.account_for(Finished {
                due,
                context,
                result,
            });
        }
        if !due.action.is_async() {
            context.add_values_of(&due.action);
            let finished = self
                .0
                .transactions_mut()
                .offer(handover.as_deref(), || Finished::run(due, context));
            return self.account_for(finished);
        }
        let max_wait = [self.0.times().max_wait(), due.action.max_wait]
            .into_iter()
            .flatten()
            .min();
        let cutoff = self.0.times().action_cutoff();
        let until = max_wait
            .map(|limit| Deadline::after(limit).or_earlier(cutoff))
            .or(cutoff);
        let reserve = until.and_then(|_| context.reserve_values());
        context.add_values_of(&due.action);
        let mut running = Running::new(due, context, handover);
        (running.max_wait, running.reserve) = (CleanupTimeout::new(until), reserve);
        self.0.actions_mut().running.push_front(running);
    }

    fn poll_running(
        &mut self,
        mut running: Running,
        is_in_transaction: bool,
        waker: &mut Context<'_>,
    ) -> Poll<bool> {
        if is_in_transaction {
            running.deadline.move_to(self.0.times().deadline());
        }
        match running.poll(self.0.transactions_mut(), is_in_transaction, waker) {
            Poll::Ready(Waited::Finished(finished)) => {
                // The values must be the run's alone again before the next action gets them.
                running.reserve = None;
                self.account_for(finished);
            }
            Poll::Ready(Waited::Hung(error)) => background::leave(self.0, running, error),
            unfinished => {
                self.0.actions_mut().running.push_front(running);
                return unfinished.map(|_| false);
            }
        }
        Poll::Ready(true)
    }

    fn account_for(
        &mut self,
        Finished {
            due,
            mut context,
            result,
        }: Finished,
    ) {
        let Due { action, kind, .. } = due;
        let is_incomplete = context
            .cx
            .actions()
            .is_some_and(|own| own.unfinished.iter().any(|left| left.is_undo));
        let writes = match action.is_task() {
            true => context.give_back(self.0, result.is_ok()),
            false => Vec::new(),
        };
        match result {
            Err(error) if let Name::Quiet(on_error) = action.name => on_error(self.0, &error),
            Err(_) if due.may_try_again && action.is_task() => {
                self.note_failure(&action);
                self.0.actions_mut().ledger.try_again_last(action);
            }
            Err(error) => self.0.leave_failed(&action, error, kind),
            Ok(()) if kind == Kind::Commit => {}
            Ok(()) if is_incomplete => self.note_failure(&action),
            Ok(()) if writes.is_empty() => self.note_undone(action),
            Ok(()) => self.0.actions_mut().provisional.push((action, writes)),
        }
    }

    /// An undo that has failed stops further attempts, unless a worker will finish it.
    fn note_failure(&mut self, action: &BoxedAction) {
        if !action.is_durable() {
            self.0.actions_mut().ledger.note_failed_undo();
        }
    }

    /// Accounts for the task's own `rollback`, which the holder of the task has called.
    pub(in crate::context) fn account_for_rollback(&mut self, result: Result<(), Cause>) {
        let placeholder = self
            .0
            .actions_mut()
            .ledger
            .remove(BoxedAction::is_placeholder);
        match (result, placeholder) {
            (Err(error), _) => self.0.leave_rollback_unfinished(error),
            (Ok(()), placeholder) => {
                self.0.report.set_rolled_back(true);
                placeholder
                    .into_iter()
                    .for_each(|action| self.note_undone(action));
            }
        }
    }

    fn note_undone(&mut self, action: BoxedAction) {
        if !matches!(action.name, Name::BuiltIn(_) | Name::Quiet(_)) {
            self.0.report.add_undone(action.name);
        }
        for action in action
            .follow_ups
            .iter()
            .filter_map(|waiting| waiting.count_success())
        {
            let id = self.0.next_action.advance();
            self.0.actions_mut().ledger.register_overdue(id, action);
        }
    }

    /// Accounts for the undo tasks whose transactions have ended since they ran.
    #[inline]
    pub(in crate::context) fn decide_provisional(&mut self) {
        if self
            .0
            .actions()
            .is_some_and(|own| !own.provisional.is_empty())
        {
            self.decide_each_provisional();
        }
    }

    #[cold]
    fn decide_each_provisional(&mut self) {
        for (action, writes) in std::mem::take(&mut self.0.actions_mut().provisional) {
            if writes.iter().any(|write| write.stands() == Some(false)) {
                let error = Cause::new("it ran inside a transaction that was then rolled back");
                self.0.leave_failed(&action, error, Kind::Undo);
            } else if writes.iter().all(|write| write.stands().is_some()) {
                self.note_undone(action);
            } else {
                self.0.actions_mut().provisional.push((action, writes));
            }
        }
    }
}
