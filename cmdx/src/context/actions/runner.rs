//! Running the actions that the ledger says are due, each exactly once.

use std::any::Any;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::task::{Context, Poll, Waker, ready};

use futures_util::FutureExt;

use super::{Actions, Body, BoxedAction, Name};
use crate::actions::{Due, Kind};
use crate::context::cleanup::CleanupTimeout;
use crate::context::deadline::Deadline;
use crate::context::undoing::Undoing;
use crate::ending::cause::Cause;
use crate::support::ambient::Correlator;
use crate::support::executor::block_on;
use crate::{Flow, RunContext};

/// An action that has run, with the context that it was lent.
pub(super) struct Finished {
    due: Due<BoxedAction>,
    context: RunContext,
    result: Result<(), Cause>,
}

/// The error of an action that failed or panicked.
fn judge(result: Result<Flow, Box<dyn Any + Send>>) -> Result<(), Cause> {
    match result {
        Ok(flow) => flow.or_else(|halt| halt.into_error().map_or(Ok(()), Err)),
        Err(panic) => {
            let text = panic.downcast_ref::<String>().map(String::as_str);
            let text = text.or_else(|| panic.downcast_ref::<&str>().copied());
            Err(Cause::new(format!(
                "it panicked: {}",
                text.unwrap_or("with no message")
            )))
        }
    }
}

async fn perform(
    mut due: Due<BoxedAction>,
    mut context: RunContext,
    cutoff: Option<Deadline>,
) -> Finished {
    // An action that would be cut short at its first wait is better not started.
    let result = match (
        &mut due.action.body,
        cutoff.filter(|cutoff| cutoff.has_passed()),
    ) {
        (_, Some(passed)) => Err(passed.error()),
        (Body::Async(body), None) => {
            let action = AssertUnwindSafe(async { body.perform(&mut context).await });
            CleanupTimeout::new(cutoff).on(action.catch_unwind()).await
        }
        (Body::Sync(_), None) => Ok(Ok(Ok(()))),
    };
    let result = result.map_err(Cause::new).and_then(judge);
    Finished {
        due,
        context,
        result,
    }
}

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

    /// Whether something is still not undone, so that another attempt could do it twice.
    pub(in crate::context) fn is_undo_outstanding(&mut self) -> bool {
        self.actions().is_some_and(|actions| {
            actions.ledger.is_undo_outstanding() || !actions.running.is_empty()
        })
    }

    /// Unless it `may_await`, it stops before the first async action.
    fn advance(&mut self, waker: &mut Context<'_>, may_await: bool) -> Poll<()> {
        if self.actions().is_none_or(|actions| actions.is_idle()) {
            return Poll::Ready(());
        }
        let id = self.correlation_id().map(str::to_owned);
        Correlator::scope_if(id, || {
            while !self.actions_mut().is_idle() {
                ready!(self.advance_once(waker, may_await));
            }
            Poll::Ready(())
        })
    }

    fn advance_once(&mut self, waker: &mut Context<'_>, may_await: bool) -> Poll<()> {
        let actions = self.actions_mut();
        let is_sync_next = actions
            .ledger
            .next_due()
            .is_some_and(|next| !next.is_async());
        if !(may_await || actions.running.is_empty() && is_sync_next) {
            return Poll::Pending;
        }
        if let Some(running) = actions.running.front_mut() {
            let finished = ready!(running.as_mut().poll(waker));
            actions.running.pop_front();
            self.account_for(finished);
        } else if let Some(due) = actions.ledger.take_due() {
            self.start(due);
        } else if let Some(commit) = &mut actions.commit {
            let outcome = ready!(commit.as_mut().poll(waker));
            self.obey_commit(outcome);
        }
        Poll::Ready(())
    }

    fn start(&mut self, mut due: Due<BoxedAction>) {
        let cutoff = self.undo_cutoff().filter(|_| due.kind == Kind::Undo);
        // A run that goes on may leave an async action running, and then still needs its values.
        let shares = due.action.is_async() && !self.actions_mut().ledger.is_closing();
        let mut context = match due.action.is_task() {
            true => self.lend_to_action(&due.action.values, shares),
            false => Self::new(),
        };
        if due.kind == Kind::Undo {
            context.position.undoing = if due.is_second_try {
                Undoing::LaterTry
            } else {
                Undoing::FirstTry
            };
        }
        if let Body::Sync(body) = &mut due.action.body {
            let result = judge(catch_unwind(AssertUnwindSafe(|| body(&mut context))));
            return self.account_for(Finished {
                due,
                context,
                result,
            });
        }
        let running = Box::pin(perform(due, context, cutoff));
        self.actions_mut().running.push_front(running);
    }

    fn account_for(
        &mut self,
        Finished {
            due,
            mut context,
            result,
        }: Finished,
    ) {
        let Due {
            action,
            kind,
            may_try_again,
            ..
        } = due;
        let is_incomplete = context.has_unfinished_undo();
        if action.is_task() {
            // A step's `rollback` runs with no layers, so nothing else has ended its actions.
            context.end_actions(result.is_ok());
            self.reclaim_from_action(context);
        }
        match result {
            Err(error) if let Name::Quiet(hear) = action.name => hear(self, &error),
            Ok(()) if kind == Kind::Undo && is_incomplete => {
                self.actions_mut().ledger.note_failed_undo()
            }
            Ok(()) if kind == Kind::Undo => self.report.add_undone(action.name),
            Ok(()) => {}
            Err(_) if may_try_again && action.is_task() => self.register_second_try(action),
            Err(error) => self.leave_unfinished(action.name, error, kind),
        }
    }

    /// Runs what is due after a panic or a drop of the outermost run.
    pub(in crate::context) fn abandon(mut self) {
        self.end_actions(false);
        if !self.position.is_awaited {
            self.run_actions_blocking();
            return self.report_actions();
        }
        let runtime = self.actions_mut().runtime.clone();
        runtime.spawn(Box::pin(async move {
            self.run_actions().await;
            self.report_actions();
        }));
    }
}
