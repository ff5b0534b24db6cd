//! Running a transaction again: after a conflict, or once a key that it needs is free.

use std::time::{Duration, Instant};

use super::TransactionGuard;
use crate::actions::{ActionId, Until};
use crate::context::attempt::Attempt;
use crate::context::keys::Key;
use crate::ending::cause::Cause;
use crate::support::clock;
use crate::support::waiting::lock;
use crate::{Flow, RunContext};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;

/// A key that a transaction was rolled back to wait for.
pub(crate) struct AwaitedKey(Key, Duration);

impl TransactionGuard<'_> {
    /// The key to wait for before the layer's own transaction begins again, if there is one.
    pub(crate) fn awaited_key(&self) -> Option<AwaitedKey> {
        let own = self.state().filter(|_| !self.is_nested())?;
        let (key, patience) = lock(&own.awaited_key).take()?;
        Some(AwaitedKey(key, patience))
    }
}

/// What one `Transaction` layer keeps from one run of its transaction to the next.
pub(crate) struct Reruns {
    first_action: ActionId,
    /// How many times a conflict has made it run again.
    pub(crate) count: u32,
    /// The end of the first wait for a key, which bounds all later waits too.
    give_up: Option<Instant>,
}

impl Reruns {
    pub(crate) fn new(cx: &RunContext) -> Self {
        Self {
            first_action: cx.next_action(),
            count: 0,
            give_up: None,
        }
    }

    /// Undoes the last run of the transaction and waits for the delay. It says whether another run
    /// may follow.
    pub(crate) fn after_conflict<'a>(
        &'a mut self,
        cx: &'a mut RunContext,
        delay: Duration,
    ) -> BoxFuture<'a, bool> {
        Box::pin(async move {
            let retries = cx.retries() + 1;
            if !self.undo(cx, true).await || cx.restart(false).is_err() {
                return false;
            }
            cx.report.set_retries(retries);
            self.count += 1;
            if !delay.is_zero() {
                clock::sleep(delay).await;
            }
            true
        })
    }

    /// Undoes the last run of the transaction and takes the key. It says whether another run may
    /// follow. Unless it `may_await`, it blocks and is then ready at once.
    pub(crate) fn after_taken_key<'a>(
        &'a mut self,
        cx: &'a mut RunContext,
        AwaitedKey(key, patience): AwaitedKey,
        may_await: bool,
    ) -> BoxFuture<'a, Flow<bool>> {
        Box::pin(async move {
            // A sync step would block the thread of its async parent, which the key's holder may need.
            if !self.undo(cx, may_await).await || !may_await && cx.position.is_awaited {
                return Ok(false);
            }
            let (retries, give_up) = (
                cx.retries(),
                *self.give_up.get_or_insert_with(|| cx.end_of_wait(patience)),
            );
            let is_taken = cx
                .take_key(&key, Until::Commit, give_up, may_await)
                .await
                .is_some();
            if !is_taken && cx.passed_deadline().is_none() {
                return Ok(false);
            }
            cx.restart(false)?;
            cx.report.set_retries(retries);
            cx.check_deadline().map(|()| true)
        })
    }

    async fn undo(&self, cx: &mut RunContext, may_await: bool) -> bool {
        cx.discard_last_attempt(false);
        Attempt::since(self.first_action).discard(cx);
        cx.undo_discarded(may_await).await
    }
}

impl RunContext {
    /// Has this run's own transaction run again at once if the error is a conflict in it, at most
    /// `limit` times.
    pub(crate) fn request_rerun(&mut self, error: &Cause, limit: u32) {
        let depth = self.depth();
        if let Some(open) = self.transactions().in_conflict(error)
            && open.owner == depth
            && open.state.reruns < limit
        {
            open.state.set_rerun(Some(Duration::ZERO));
        }
    }

    /// Takes a key until the operation has committed or been undone, and says whether it could.
    ///
    /// If another operation has the key, the run must not wait for it here, with a connection and
    /// perhaps locks. So the outermost transaction is set to roll back, wait for up to `patience`,
    /// and begin again.
    pub(crate) fn take_key_or_rerun(&mut self, key: Key, patience: Duration) -> bool {
        let now = clock::now();
        if self
            .take_key(&key, Until::Commit, now, false)
            .now_or_never()
            .flatten()
            .is_some()
        {
            return true;
        }
        // An action cannot run a transaction again that it has only been lent.
        if let Some(outermost) = self
            .transactions()
            .0
            .iter()
            .find(|open| open.loan.is_none())
        {
            outermost
                .state
                .doom("another operation has an idempotency key that it needs");
            *lock(&outermost.state.awaited_key) = Some((key, patience));
        }
        false
    }
}
