//! One action, from its start to its end.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};

use std::task::{Context, Poll};

use futures_util::FutureExt;
use futures_util::future::{AbortHandle, AbortRegistration, Abortable, BoxFuture};

use super::action::{Body, BoxedAction, Name};
use super::action_context::ActionContext;
use super::registry::Ticket;
use crate::actions::{Due, Kind};
use crate::context::cleanup::CleanupTimeout;
use crate::context::transactional::{Handover, TransactionSlot};
use crate::context::values::Reserve;
use crate::ending::cause::Cause;
use crate::{Flow, TimedOut};

/// An action that has run, with the context that it was context.
pub(super) struct Finished {
    pub(super) due: Due<BoxedAction>,
    pub(super) context: ActionContext,
    pub(super) result: Result<(), Cause>,
}

impl Finished {
    /// Runs a sync action.
    pub(super) fn run(mut due: Due<BoxedAction>, mut context: ActionContext) -> Self {
        let result = match &mut due.action.body {
            Body::Sync(body) => judge(catch_unwind(AssertUnwindSafe(|| body(&mut context.cx)))),
            _ => Ok(()),
        };
        Self {
            due,
            context,
            result,
        }
    }
}

/// An async action that has started.
pub(super) struct Running {
    future: BoxFuture<'static, Finished>,
    pub(super) name: Name,
    pub(super) kind: Kind,
    handover: Option<Box<dyn Handover>>,
    /// Makes the future drop the action and give back its context. Only an action that holds a
    /// connection is ever cancelled.
    abort: AbortHandle,
    /// When the run stops waiting for the action.
    pub(super) max_wait: CleanupTimeout,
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
    pub(super) fn new(
        mut due: Due<BoxedAction>,
        context: ActionContext,
        handover: Option<Box<dyn Handover>>,
    ) -> Self {
        let (abort, registration) = AbortHandle::new_pair();
        Self {
            name: due.action.name,
            kind: due.kind,
            ticket: due.action.ticket.take(),
            future: Box::pin(perform(due, context, registration)),
            handover,
            abort,
            max_wait: CleanupTimeout::new(None),
            deadline: CleanupTimeout::new(None),
            reserve: None,
        }
    }

    /// Polls the action. `is_in_transaction` says that its run has a transaction to end.
    pub(super) fn poll(
        &mut self,
        transactions: &mut TransactionSlot,
        is_in_transaction: bool,
        waker: &mut Context<'_>,
    ) -> Poll<Waited> {
        if let Poll::Ready(finished) =
            transactions.offer(self.handover.as_deref(), || self.future.poll_unpin(waker))
        {
            return Poll::Ready(Waited::Finished(finished));
        }
        let holds_connection = self.handover.as_ref().is_some_and(|offer| offer.is_taken());
        let late = match is_in_transaction || holds_connection {
            true => self.deadline.poll(waker),
            false => Poll::Pending,
        };
        match (self.max_wait.poll(waker), late) {
            (Poll::Ready(error), _) | (_, Poll::Ready(error)) if holds_connection => {
                self.handover.iter().for_each(|offer| offer.cancel());
                self.abort.abort();
                self.future.poll_unpin(waker).map(|finished| {
                    Waited::Finished(Finished {
                        result: Err(Cause::new(error)),
                        ..finished
                    })
                })
            }
            (Poll::Ready(error), _) => Poll::Ready(Waited::Hung(error)),
            (_, late) => late.map(|_| Waited::Late),
        }
    }
}

async fn perform(
    mut due: Due<BoxedAction>,
    mut context: ActionContext,
    registration: AbortRegistration,
) -> Finished {
    let ended = match &mut due.action.body {
        Body::Async(body) => {
            let action = AssertUnwindSafe(async { body.perform(&mut context.cx).await });
            Abortable::new(action.catch_unwind(), registration).await
        }
        _ => Ok(Ok(Ok(()))),
    };
    // A task that was cancelled may have had any part of its effects, so it is not run again.
    due.may_try_again &= ended.is_ok();
    let result = ended.map_err(Cause::new).and_then(judge);
    Finished {
        due,
        context,
        result,
    }
}

/// The error of an action that failed or panicked.
pub(in crate::context) fn judge(result: Result<Flow, Box<dyn Any + Send>>) -> Result<(), Cause> {
    match result {
        Ok(flow) => flow.or_else(|halt| halt.into_error().map_or(Ok(()), Err)),
        Err(panic) => Err(Cause::of_panic(&*panic)),
    }
}
