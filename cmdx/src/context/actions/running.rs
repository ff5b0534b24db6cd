//! One action, from its start to its end.

use std::any::Any;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};

use futures_util::FutureExt;

use super::lending::Lent;
use super::registry::Ticket;
use super::{Body, BoxedAction, Name};
use crate::actions::{Due, Kind};
use crate::context::cleanup::CleanupTimeout;
use crate::context::values::Reserve;
use crate::db::{Loans, Transactions};
use crate::ending::cause::Cause;
use crate::{Flow, TimedOut};
use futures_util::future::BoxFuture;

/// An action that has run, with the context that it was lent.
pub(super) struct Finished {
    pub(super) due: Due<BoxedAction>,
    pub(super) lent: Lent,
    pub(super) result: Result<(), Cause>,
}

impl Finished {
    /// Runs a sync action.
    pub(super) fn run(mut due: Due<BoxedAction>, mut lent: Lent) -> Self {
        let result = match &mut due.action.body {
            Body::Sync(body) => judge(catch_unwind(AssertUnwindSafe(|| body(&mut lent.context)))),
            _ => Ok(()),
        };
        Self { due, lent, result }
    }
}

/// An async action that has started.
pub(super) struct Running {
    future: BoxFuture<'static, Finished>,
    pub(super) name: Name,
    pub(super) kind: Kind,
    loans: Loans,
    /// Set to make the future drop the action and give back its context. Only an action that could
    /// hold a connection is ever cancelled.
    cancellation: Option<Arc<OnceLock<TimedOut>>>,
    /// When the run stops waiting for the action.
    pub(super) patience: CleanupTimeout,
    /// When the action may keep a transaction open no longer.
    pub(super) deadline: CleanupTimeout,
    pub(super) reserve: Option<Reserve>,
    pub(super) ticket: Option<Ticket>,
}

/// Why the run need not wait for an action any more.
#[expect(
    clippy::large_enum_variant,
    reason = "it is only returned, and never stored"
)]
pub(super) enum Waited {
    Finished(Finished),
    /// It has taken too long, and is to go on in the background.
    Hung(TimedOut),
    /// The run's deadline has passed, so it is to go on once the transaction has rolled back.
    Late,
}

impl Running {
    pub(super) fn new(mut due: Due<BoxedAction>, lent: Lent, loans: Loans) -> Self {
        let cancellation = (!loans.is_empty()).then(Arc::default);
        Self {
            name: due.action.name,
            kind: due.kind,
            ticket: due.action.ticket.take(),
            future: Box::pin(perform(due, lent, cancellation.clone())),
            loans,
            cancellation,
            patience: CleanupTimeout::new(None),
            deadline: CleanupTimeout::new(None),
            reserve: None,
        }
    }

    /// Polls the action. `is_in_transaction` says that its run has a transaction to end.
    pub(super) fn poll(
        &mut self,
        transactions: &mut Transactions,
        is_in_transaction: bool,
        waker: &mut Context<'_>,
    ) -> Poll<Waited> {
        if let Poll::Ready(finished) =
            transactions.offer(&self.loans, || self.future.poll_unpin(waker))
        {
            return Poll::Ready(Waited::Finished(finished));
        }
        let holds_connection = self.loans.is_any_taken();
        let late = match is_in_transaction || holds_connection {
            true => self.deadline.poll(waker),
            false => Poll::Pending,
        };
        match (self.patience.poll(waker), late) {
            (Poll::Ready(error), _) | (_, Poll::Ready(error)) if holds_connection => {
                self.loans.doom_taken();
                self.cancellation
                    .iter()
                    .for_each(|cell| _ = cell.set(error));
                self.future.poll_unpin(waker).map(Waited::Finished)
            }
            (Poll::Ready(error), _) => Poll::Ready(Waited::Hung(error)),
            (_, late) => late.map(|_| Waited::Late),
        }
    }
}

async fn perform(
    mut due: Due<BoxedAction>,
    mut lent: Lent,
    cancellation: Option<Arc<OnceLock<TimedOut>>>,
) -> Finished {
    let ended = match &mut due.action.body {
        Body::Async(body) => {
            let mut action = pin!(
                AssertUnwindSafe(async { body.perform(&mut lent.context).await }).catch_unwind()
            );
            let cancellable =
                poll_fn(
                    |waker| match cancellation.as_ref().and_then(|cell| cell.get()) {
                        Some(&error) => Poll::Ready(Err(error)),
                        None => action.as_mut().poll(waker).map(Ok),
                    },
                );
            cancellable.await
        }
        _ => Ok(Ok(Ok(()))),
    };
    // A task that was cancelled may have had any part of its effects, so it is not run again.
    due.may_try_again &= ended.is_ok();
    let result = ended.map_err(Cause::new).and_then(judge);
    Finished { due, lent, result }
}

/// The error of an action that failed or panicked.
fn judge(result: Result<Flow, Box<dyn Any + Send>>) -> Result<(), Cause> {
    match result {
        Ok(flow) => flow.or_else(|halt| halt.into_error().map_or(Ok(()), Err)),
        Err(panic) => Err(Cause::of_panic(&*panic)),
    }
}
