//! Running the actions that the ledger says are due, each exactly once.

use std::future::poll_fn;
use std::task::{Context, Poll, Waker, ready};

use futures_util::FutureExt;

use super::running::{Finished, Running, Waited};
use super::{Actions, Body, BoxedAction, Name};
use crate::RunContext;
use crate::actions::{Due, Kind};
use crate::context::cleanup::CleanupTimeout;
use crate::context::deadline::Deadline;
use crate::ending::cause::Cause;
use crate::support::ambient::Correlator;
use crate::support::executor::block_on;

impl Actions {
    fn is_idle(&self) -> bool {
        self.running.is_empty() && self.commit.is_none() && self.ledger.next_due().is_none()
    }
}

impl RunContext {
    /// Runs all that is due. Dropping the future interrupts no action.
    pub(crate) fn run_actions(&mut self) -> impl Future<Output = ()> + Send {
        let cancel_guard = self.cancel_guard();
        poll_fn(move |waker| {
            let _held = &cancel_guard;
            self.poll_actions(waker)
        })
    }

    pub(in crate::context) fn poll_actions(&mut self, waker: &mut Context<'_>) -> Poll<()> {
        self.advance(waker, true)
    }

    /// Runs all that is due, but leaves an async action, and all after it, to an async run around
    /// this one.
    pub(crate) fn run_actions_blocking(&mut self) {
        let idle = &mut Context::from_waker(Waker::noop());
        if self.advance(idle, false).is_pending() && !self.position.is_awaited {
            block_on(self.run_actions());
        }
    }

    /// Has the overdue undo actions wait for the end of the open transaction if an earlier undo has
    /// failed, and says whether they do. No attempt follows such a failure, so nothing is gained by
    /// running them inside a transaction that may yet be rolled back.
    pub(in crate::context) fn defer_after_failed_undo(&mut self) -> bool {
        self.decide_provisional();
        let is_in_transaction = self.has_transactions();
        let ledger = self.actions().map(|actions| &mut actions.ledger);
        let ledger = ledger.filter(|ledger| is_in_transaction && ledger.has_failed_undo());
        ledger.map(|ledger| ledger.defer_overdue()).is_some()
    }

    /// Whether something is still not undone, so that another attempt could do it twice.
    pub(in crate::context) fn is_undo_outstanding(&mut self) -> bool {
        self.actions().is_some_and(|actions| {
            actions.ledger.is_undo_outstanding() || !actions.running.is_empty()
        })
    }

    /// Unless it `may_await`, it stops before the first async action.
    fn advance(&mut self, waker: &mut Context<'_>, may_await: bool) -> Poll<()> {
        self.decide_provisional();
        if self.actions().is_none_or(|actions| actions.is_idle()) {
            return Poll::Ready(());
        }
        let id = self.correlation_id().map(str::to_owned);
        Correlator::scope_if(id, || {
            while !self.actions_mut().is_idle() && ready!(self.advance_once(waker, may_await)) {}
            Poll::Ready(())
        })
    }

    /// Gives `false` if the time is up, so that the actions that are left must wait.
    fn advance_once(&mut self, waker: &mut Context<'_>, may_await: bool) -> Poll<bool> {
        let is_in_transaction = self.has_transactions() && !self.actions_mut().ledger.is_closing();
        let actions = self.actions_mut();
        if let Some(running) = actions.running.pop_front_if(|_| may_await) {
            return self.poll_running(running, is_in_transaction, waker);
        }
        if !actions.running.is_empty() {
            return Poll::Pending;
        }
        let Some(is_async) = actions.ledger.next_due().map(BoxedAction::is_async) else {
            if let Some(commit) = &mut actions.commit {
                let outcome = ready!(commit.as_mut().poll(waker));
                self.obey_commit(outcome);
            }
            return Poll::Ready(true);
        };
        if is_in_transaction && self.passed_deadline().is_some() {
            return Poll::Ready(false);
        }
        if is_async && let Some(cutoff) = self.action_cutoff().filter(|cutoff| cutoff.has_passed())
        {
            if self.actions_mut().ledger.is_closing() {
                self.leave_rest_in_background(cutoff.error());
            }
            return Poll::Ready(false);
        }
        if is_async && !may_await {
            return Poll::Pending;
        }
        if let Some(due) = self.actions_mut().ledger.take_due() {
            self.start(due);
        }
        Poll::Ready(true)
    }

    fn start(&mut self, mut due: Due<BoxedAction>) {
        if let Body::Release(key) = due.action.body {
            let Some(release) = key.release() else { return };
            due.action.body = Body::of_future(release.map(Ok));
        }
        let (mut lent, loans) = self.lend_to(&due);
        if due.kind == Kind::Undo
            && due.action.name.is_listed()
            && let result @ Err(_) = self.pass_undo_point(&due.action.name)
        {
            return self.account_for(Finished { due, lent, result });
        }
        if !due.action.is_async() {
            lent.add_values_of(&due.action);
            let finished = self
                .transactions()
                .offer(&loans, || Finished::run(due, lent));
            return self.account_for(finished);
        }
        let patience = [self.patience(), due.action.patience]
            .into_iter()
            .flatten()
            .min();
        let cutoff = self.action_cutoff();
        let until = patience
            .map(|limit| Deadline::after(limit).or_earlier(cutoff))
            .or(cutoff);
        let reserve = until.and_then(|_| lent.reserve_values());
        lent.add_values_of(&due.action);
        let mut running = Running::new(due, lent, loans);
        (running.patience, running.reserve) = (CleanupTimeout::new(until), reserve);
        self.actions_mut().running.push_front(running);
    }

    fn poll_running(
        &mut self,
        mut running: Running,
        is_in_transaction: bool,
        waker: &mut Context<'_>,
    ) -> Poll<bool> {
        if is_in_transaction {
            running.deadline.move_to(self.deadline_in_force());
        }
        match running.poll(self.transactions(), is_in_transaction, waker) {
            Poll::Ready(Waited::Finished(finished)) => {
                // The values must be the run's alone again before the next action gets them.
                running.reserve = None;
                self.account_for(finished);
            }
            Poll::Ready(Waited::Hung(error)) => self.leave_in_background(running, error),
            unfinished => {
                self.actions_mut().running.push_front(running);
                return unfinished.map(|_| false);
            }
        }
        Poll::Ready(true)
    }

    fn account_for(
        &mut self,
        Finished {
            due,
            mut lent,
            result,
        }: Finished,
    ) {
        let Due { action, kind, .. } = due;
        let is_incomplete = lent.context.has_unfinished_undo();
        let writes = match action.is_task() {
            true => self.reclaim(lent, result.is_ok()),
            false => Vec::new(),
        };
        match result {
            Err(error) if let Name::Quiet(hear) = action.name => hear(self, &error),
            Err(_) if due.may_try_again && action.is_task() => self.register_second_try(action),
            Err(error) => self.leave_unfinished(action.name, error, kind),
            Ok(()) if kind == Kind::Commit => {}
            Ok(()) if is_incomplete => self.actions_mut().ledger.note_failed_undo(),
            Ok(()) if writes.is_empty() => self.note_undone(action),
            Ok(()) => self.actions_mut().provisional.push((action, writes)),
        }
    }

    fn note_undone(&mut self, action: BoxedAction) {
        if !matches!(action.name, Name::BuiltIn(_) | Name::Quiet(_)) {
            self.report.add_undone(action.name);
        }
        self.follow_up(action);
    }

    /// Accounts for the undo tasks whose transactions have ended since they ran.
    #[inline]
    pub(super) fn decide_provisional(&mut self) {
        if self
            .actions()
            .is_some_and(|own| !own.provisional.is_empty())
        {
            self.decide_each_provisional();
        }
    }

    #[cold]
    fn decide_each_provisional(&mut self) {
        for (action, writes) in std::mem::take(&mut self.actions_mut().provisional) {
            if writes.iter().any(|write| write.stands() == Some(false)) {
                let error = Cause::new("it ran inside a transaction that was then rolled back");
                self.leave_unfinished(action.name, error, Kind::Undo);
            } else if writes.iter().all(|write| write.stands().is_some()) {
                self.note_undone(action);
            } else {
                self.actions_mut().provisional.push((action, writes));
            }
        }
    }
}
