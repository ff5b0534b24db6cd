//! An attempt: the part of a run that a layer or a retry can discard, with its actions and its writes.

use std::mem;
use std::ops::Range;

use uuid::Uuid;

use super::RunContext;
use super::actions::runner::Runner;
use super::rollback::Rollback;
use super::transactional::{Checkpoint, Close};
use crate::Flow;
use crate::actions::ActionId;

/// What it takes to discard one attempt.
pub(crate) struct Attempt {
    actions: Range<ActionId>,
    /// Where its writes start. A plain `next.run` has no checkpoint, so its writes cannot be taken
    /// back by themselves.
    checkpoint: Checkpoint,
}

impl Attempt {
    /// An attempt with no checkpoint, whose actions start at this id.
    pub(crate) fn since(first_action: ActionId) -> Self {
        Self {
            actions: first_action..ActionId::END,
            checkpoint: Checkpoint::default(),
        }
    }

    /// An attempt that starts now, with a checkpoint in each open transaction that it can reach.
    pub(crate) fn with_checkpoint(cx: &RunContext, may_await: bool) -> Self {
        Self {
            checkpoint: cx
                .transactions()
                .map(|open| open.checkpoint(may_await))
                .unwrap_or_default(),
            ..Self::since(cx.next_action())
        }
    }

    pub(crate) fn has_checkpoint(&self) -> bool {
        !self.checkpoint.is_empty()
    }

    /// Keeps the writes that follow apart, so that they can be taken back.
    pub(crate) async fn open(&self, cx: &mut RunContext) -> Flow {
        match self.has_checkpoint() {
            true => cx.transactions_mut().open(&self.checkpoint).await,
            false => Ok(()),
        }
    }

    /// Decides the attempt's writes.
    pub(crate) fn close(&self, cx: &mut RunContext, how: Close) {
        if self.has_checkpoint() {
            cx.transactions_mut().close(&self.checkpoint, how);
        }
    }

    /// Takes back its writes, makes its undo actions overdue and drops its commit actions. It says
    /// whether there is anything to undo. Every attempt that is discarded comes through here.
    pub(crate) fn discard(self, cx: &mut RunContext) -> bool {
        self.close(cx, Close::Discard);
        if cx.has_transactions() {
            let (depth, slot) = (cx.depth(), &mut cx.transactions_mut().0);
            *slot = slot
                .take()
                .and_then(|open| open.discard_begun(depth, &self.actions));
        }
        cx.actions()
            .is_some_and(|actions| actions.ledger.discard(self.actions))
    }
}

/// A layer's call of `next`. However that ends, the context remembers it as the last attempt.
pub(crate) struct AttemptGuard<'a> {
    pub(crate) cx: &'a mut RunContext,
    attempt: Attempt,
}

impl<'a> AttemptGuard<'a> {
    /// Starts an attempt, with a checkpoint if it `is_repeatable`. The `Flow` says whether that opened.
    pub(crate) async fn begin(
        cx: &'a mut RunContext,
        is_repeatable: bool,
        may_await: bool,
    ) -> (Self, Flow) {
        if cx.resume_deferred() {
            cx.undo_discarded(may_await).await;
        }
        let attempt = match is_repeatable {
            true => Attempt::with_checkpoint(cx, may_await),
            false => Attempt::since(cx.next_action()),
        };
        let guard = Self { cx, attempt };
        let opened = guard.attempt.open(guard.cx).await;
        (guard, opened)
    }
}

impl Drop for AttemptGuard<'_> {
    fn drop(&mut self) {
        let attempt = mem::replace(&mut self.attempt, Attempt::since(ActionId::END));
        self.cx.record_attempt(attempt);
        self.cx.mark_spent();
    }
}

/// What makes up an attempt's key, for a step's `rollback` that runs in another context.
pub(crate) struct AttemptId(Uuid, u32);

impl RunContext {
    /// A key for this attempt at this run: the same throughout it, and different after a retry, a
    /// `next.attempt` or a rerun of the transaction, and in every other run and process. A step's
    /// `rollback` has the key of its last attempt.
    ///
    /// Name a remote call by it, and give the call's undo the same key. A payment provider replays a
    /// key that it has seen even after the charge is refunded, so a key that outlives its attempt
    /// gives the goods away.
    ///
    /// ```
    /// use cmdx::prelude::*;
    ///
    /// #[task]
    /// struct Charge(Vec<String>);
    ///
    /// #[task]
    /// impl Charge {
    ///     register!(retry, limit: 1, delay: std::time::Duration::ZERO);
    ///
    ///     fn work(&mut self, cx: &mut RunContext) -> Flow {
    ///         self.0.push(cx.attempt_key());
    ///         Err("the answer was lost")?
    ///     }
    /// }
    ///
    /// let Charge(keys) = Charge(Vec::new()).execute()?.into_task();
    /// assert_ne!(keys[0], keys[1]);
    /// # Ok::<(), cmdx::Error>(())
    /// ```
    pub fn attempt_key(&self) -> String {
        format!("{}-{}", self.task_id(), self.restarts)
    }

    /// This is `None` if nobody has read the run's id, so that nobody knows its key either.
    pub(crate) fn attempt_id(&self) -> Option<AttemptId> {
        Some(AttemptId(self.report.known_task_id()?, self.restarts))
    }

    /// Gives a new context the key of an attempt that has ended.
    pub(crate) fn resume_attempt(&mut self, AttemptId(task_id, restarts): &AttemptId) {
        self.report.set_task_id(*task_id);
        self.restarts = *restarts;
    }

    /// An id that lies in the attempts that are under way, and in no earlier or later one.
    pub(crate) fn mark_attempt(&mut self) -> ActionId {
        // Only a run that has had to do with actions remembers its last attempt.
        self.actions_mut();
        self.next_action.advance()
    }

    /// Remembers an attempt that has just ended, if there is anything in it to discard.
    pub(super) fn record_attempt(&mut self, mut attempt: Attempt) {
        attempt.actions.end = self.next_action();
        if let Some(scope) = &mut *self.scope {
            let is_empty = !attempt.has_checkpoint()
                && scope.actions.is_none()
                && scope.rollback == Rollback::Idle;
            scope.attempt = (!is_empty).then(|| Box::new(attempt));
        }
    }

    /// Discards what a layer's last call of `next` left. `goes_on` says that the run may yet commit.
    pub(super) fn discard_last_attempt(&mut self, goes_on: bool) {
        let has_rollback = self.queue_rollback(true);
        let Some(attempt) = self.scope.as_mut().and_then(|scope| scope.attempt.take()) else {
            return;
        };
        let keeps_its_writes = !attempt.has_checkpoint();
        if (attempt.discard(self) || has_rollback)
            && goes_on
            && keeps_its_writes
            && let Some(open) = self.transactions()
        {
            let why = "a layer inside it answered an error, and the writes of what was undone cannot be \
                       taken back alone; call `next.attempt` there, not `next.run`";
            open.mark_rollback_only(self.depth(), why);
        }
    }

    /// Discards a layer's last call of `next`, with all actions from `first_action` on, so that the layer
    /// can run the rest again.
    pub(crate) fn discard_for_repeat(&mut self, first_action: ActionId) {
        self.undoing().count_try();
        self.discard_last_attempt(false);
        Attempt::since(first_action).discard(self);
    }

    /// Runs the undo actions of all that has failed or been discarded, and says whether nothing is
    /// left undone, so that another attempt may follow. Unless it `may_await`, it is ready at once.
    pub(crate) async fn undo_discarded(&mut self, may_await: bool) -> bool {
        self.resume_deferred();
        match may_await {
            true => self.run_actions().await,
            false => self.run_actions_blocking(),
        }
        !self
            .actions()
            .is_some_and(|actions| actions.is_undo_outstanding())
    }

    /// [`undo_discarded`](Self::undo_discarded), unless an earlier undo has failed. No attempt follows
    /// such a failure, so in an open transaction the overdue undo actions then wait for its end.
    pub(crate) async fn undo_before_attempt(&mut self, may_await: bool) -> bool {
        Runner(self).decide_provisional();
        if self.has_transactions()
            && let Some(actions) = self.actions()
            && actions.ledger.has_failed_undo()
        {
            actions.ledger.defer_overdue();
            return false;
        }
        self.undo_discarded(may_await).await
    }
}
