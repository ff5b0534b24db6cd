//! An attempt: the part of a run that a layer or a retry can discard, with its actions and its writes.

use std::mem;
use std::ops::Range;

use uuid::Uuid;

use super::RunContext;
use crate::Flow;
use crate::actions::ActionId;
use crate::db::SavepointDepths;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;

/// What it takes to discard one attempt.
pub(crate) struct Attempt {
    actions: Range<ActionId>,
    /// Where its savepoints start. A plain `next.run` has none.
    savepoints: SavepointDepths,
}

impl Attempt {
    /// An attempt with no savepoints, whose actions start at this id.
    pub(crate) fn since(first_action: ActionId) -> Self {
        Self {
            actions: first_action..ActionId::END,
            savepoints: SavepointDepths::default(),
        }
    }

    /// An attempt that starts now, and has a savepoint in each open transaction that it can reach.
    pub(crate) fn with_savepoints(cx: &mut RunContext, may_await: bool) -> Self {
        let mut attempt = Self::since(cx.next_action());
        if cx.has_transactions() {
            attempt.savepoints = cx.transactions().depths(may_await);
        }
        attempt
    }

    /// The statements that open its savepoints, if it has any.
    pub(crate) fn open_savepoints<'a>(
        &'a self,
        cx: &'a mut RunContext,
    ) -> Option<BoxFuture<'a, Flow>> {
        self.has_savepoints()
            .then(|| cx.transactions().open_savepoints(&self.savepoints, None))
    }

    pub(crate) fn has_savepoints(&self) -> bool {
        !self.savepoints.is_empty()
    }

    /// Closes its savepoints, and either keeps their writes or takes them back.
    pub(crate) fn close_savepoints(&self, cx: &mut RunContext, keeps_writes: bool) {
        match keeps_writes {
            _ if !self.has_savepoints() => {}
            true => cx.transactions().keep(&self.savepoints),
            false => cx.transactions().roll_back(&self.savepoints),
        }
    }

    /// Takes back its writes, makes its undo actions overdue and drops its commit actions. It says
    /// whether there is anything to undo. Every attempt that is discarded comes through here.
    pub(crate) fn discard(self, cx: &mut RunContext) -> bool {
        self.close_savepoints(cx, false);
        cx.discard_actions(self.actions)
    }
}

/// A layer's call of `next`. However that ends, the context remembers it as the last attempt.
pub(crate) struct AttemptGuard<'a> {
    pub(crate) cx: &'a mut RunContext,
    attempt: Attempt,
}

impl<'a> AttemptGuard<'a> {
    /// Starts an attempt, with savepoints if it `is_repeatable`. The `Flow` says whether they opened.
    pub(crate) async fn begin(
        cx: &'a mut RunContext,
        is_repeatable: bool,
        may_await: bool,
    ) -> (Self, Flow) {
        if cx.resume_deferred() {
            cx.undo_discarded(may_await).await;
        }
        let attempt = match is_repeatable {
            true => Attempt::with_savepoints(cx, may_await),
            false => Attempt::since(cx.next_action()),
        };
        let guard = Self { cx, attempt };
        let opened = match guard.attempt.open_savepoints(guard.cx) {
            Some(statements) => statements.await,
            None => Ok(()),
        };
        (guard, opened)
    }
}

impl Drop for AttemptGuard<'_> {
    fn drop(&mut self) {
        let attempt = mem::replace(&mut self.attempt, Attempt::since(ActionId::END));
        self.cx.record_attempt(attempt);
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

    /// Remembers an attempt that has just ended, if there is anything in it to discard.
    pub(super) fn record_attempt(&mut self, mut attempt: Attempt) {
        attempt.actions.end = self.next_action();
        if let Some(scope) = &mut *self.scope {
            let is_empty = !attempt.has_savepoints() && scope.actions.is_none();
            scope.attempt = (!is_empty).then(|| Box::new(attempt));
        }
    }

    /// Whether a layer's last call of `next` left anything that another call must discard.
    #[inline]
    pub(crate) fn has_attempt(&self) -> bool {
        self.scope
            .as_ref()
            .is_some_and(|scope| scope.attempt.is_some())
    }

    /// Discards what a layer's last call of `next` left. `goes_on` says that the run may yet commit.
    pub(crate) fn discard_last_attempt(&mut self, goes_on: bool) {
        let Some(attempt) = self.scope.as_mut().and_then(|scope| scope.attempt.take()) else {
            return;
        };
        let keeps_its_writes = !attempt.has_savepoints();
        if attempt.discard(self) && goes_on && keeps_its_writes {
            let depth = self.depth();
            self.transactions().doom_entered_at(
                depth,
                "a layer inside it answered an error, and what was undone has no savepoint; \
                 call `next.attempt` there, not `next.run`",
            );
        }
    }

    /// Runs the undo actions of all that has failed or been discarded, and says whether nothing is
    /// left undone, so that another attempt may follow. Unless it `may_await`, it is ready at once.
    pub(crate) async fn undo_discarded(&mut self, may_await: bool) -> bool {
        self.resume_deferred();
        match may_await {
            true => self.run_actions().await,
            false => self.run_actions_blocking(),
        }
        !self.is_undo_outstanding()
    }

    /// [`undo_discarded`](Self::undo_discarded), unless it is already certain that no attempt follows.
    pub(crate) async fn undo_before_attempt(&mut self, may_await: bool) -> bool {
        !self.defer_after_failed_undo() && self.undo_discarded(may_await).await
    }

    /// [`undo_before_attempt`](Self::undo_before_attempt), for a sync run.
    pub(crate) fn undo_before_attempt_blocking(&mut self) -> bool {
        self.undo_before_attempt(false).now_or_never() == Some(true)
    }
}
