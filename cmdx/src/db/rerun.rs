//! Running a transaction again: after a conflict, or once a key that it needs is free.

use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::open::Transactions;
use crate::actions::{ActionId, Until};
use crate::context::keys::Key;
use crate::ending::cause::Cause;
use crate::support::clock;
use crate::support::waiting::lock;
use crate::{Flow, RunContext};

/// Why a transaction that has ended may run again.
pub(crate) enum Rerun {
    /// An error that only another run can cure, with the delay that a retry policy has asked for.
    Conflict(Cause, Option<Duration>),
    /// It was rolled back to wait for this key, for at most this long.
    TakenKey(Key, Duration),
}

/// What one `Transaction` layer keeps from one run of its transaction to the next.
pub(crate) struct Reruns {
    /// Where the actions of the transaction start.
    pub(crate) first_action: ActionId,
    /// How many times a conflict has made it run again.
    pub(super) count: u32,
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

    /// Waits for the delay, once the last run has been undone, and says whether another may follow.
    pub(crate) fn after_conflict<'a>(
        &'a mut self,
        cx: &'a mut RunContext,
        delay: Duration,
    ) -> BoxFuture<'a, bool> {
        Box::pin(async move {
            if cx.restart_keeping(cx.retries() + 1).is_err() {
                return false;
            }
            self.count += 1;
            clock::pause(delay).await;
            true
        })
    }

    /// Takes the key, once the last run has been undone. It says whether another run may
    /// follow. Unless it `may_await`, it blocks and is then ready at once.
    pub(crate) fn after_taken_key<'a>(
        &'a mut self,
        cx: &'a mut RunContext,
        key: Key,
        max_wait: Duration,
        may_await: bool,
    ) -> BoxFuture<'a, Flow<bool>> {
        Box::pin(async move {
            // A sync step would block the thread of its async parent, which the key's holder may need.
            if !may_await && cx.is_awaited() {
                return Ok(false);
            }
            let give_up = *self
                .give_up
                .get_or_insert_with(|| cx.times().end_of_wait(max_wait));
            let held = key.take(cx, Until::Commit, give_up, may_await).await;
            if held.is_none() && cx.times().passed_deadline().is_none() {
                return Ok(false);
            }
            cx.restart_keeping(cx.retries())?;
            cx.check_deadline().map(|()| true)
        })
    }
}

/// Has this run's own transaction run again at once if the error is a conflict in it, at most `limit`
/// times.
pub(crate) fn request_rerun(cx: &RunContext, error: &Cause, limit: u32) {
    if let Some(open) = cx.transactions()
        && let Some(conflict) = open.conflict(error)
        && conflict.owner == cx.depth()
        && conflict.reruns < limit
    {
        open.request_rerun(error, Duration::ZERO);
    }
}

/// Takes a key until the operation has committed or been undone, and says whether it could.
///
/// If another operation has the key, the run must not wait for it here, with a connection and perhaps
/// locks. So the outermost transaction is set to roll back, wait for up to `max_wait`, and begin again.
/// That would run `work` again with no retry policy unless the transaction is this run's own, and this
/// run's `work` has yet to begin, so otherwise the key is simply refused.
pub(crate) fn take_key_or_rerun(cx: &mut RunContext, key: Key, max_wait: Duration) -> bool {
    if let Some(Some(_)) = key
        .take(cx, Until::Commit, clock::now(), false)
        .now_or_never()
    {
        return true;
    }
    let (depth, has_worked) = (cx.depth(), cx.has_ever_reached_work());
    // An action cannot run a transaction again that it has only been handed.
    if let Some(outermost) = Transactions::of(cx)
        .iter()
        .find(|open| open.offer.is_none())
        && outermost.state.owner == depth
        && !has_worked
    {
        let state = &outermost.state;
        state
            .health
            .mark_rollback_only("another operation has an idempotency key that it needs");
        *lock(&state.awaited_key) = Some((key, max_wait));
    }
    false
}
