//! Telling the ledger what happens in a run: new actions, discarded attempts, commits and the end.

use std::fmt::Display;
use std::ops::Range;
use std::sync::Arc;

use super::{Body, BoxedAction, Name};
use crate::actions::{ActionId, Kind, Until};
use crate::context::keys::HeldKey;
use crate::ending::cause::Cause;
use crate::{Halt, RunContext};
use futures_util::future::BoxFuture;

/// How a `COMMIT` ended.
#[cfg_attr(not(feature = "__sqlx"), expect(dead_code))]
pub(crate) enum CommitOutcome {
    Committed,
    Refused(Halt),
    Unknown(Halt),
}

impl RunContext {
    /// Marks the point of no return: the undo actions so far are dropped, and the commit actions
    /// so far will run however the run ends. In a nested run it does nothing. The jobs of durable
    /// undo actions are deleted at once, in the background, and the run waits for that at its end.
    ///
    /// `Transaction` calls it once its commit has gone through, and so should a layer of your own.
    ///
    /// ```
    /// use cmdx::prelude::*;
    ///
    /// #[task]
    /// struct Save;
    ///
    /// #[task]
    /// impl Save {
    ///     fn work(&mut self, cx: &mut RunContext) -> Flow {
    ///         cx.on_undo(|| Err::<(), _>("too late to undo"));
    ///         cx.commit();
    ///         fail!("after the commit")
    ///     }
    /// }
    ///
    /// assert!(Save.execute()?.unfinished().is_empty());
    /// # Ok::<(), cmdx::Error>(())
    /// ```
    pub fn commit(&mut self) {
        self.cancel_open_jobs();
        self.note_commit();
    }

    /// [`commit`](Self::commit), after a transaction whose markers have cancelled the durable undos.
    pub(crate) fn note_commit(&mut self) {
        if let Some(actions) = self.actions() {
            actions.ledger.commit();
        }
    }

    /// The id that the next action will get.
    #[inline]
    pub(crate) fn next_action(&self) -> ActionId {
        self.next_action
    }

    pub(crate) fn register(&mut self, kind: Kind, action: BoxedAction) {
        let id = self.next_action.advance();
        self.actions_mut().ledger.register(id, kind, action);
    }

    /// Registers a built-in's commit action, which no report lists. `hear` is told of its error.
    #[cfg(feature = "cache")]
    pub(crate) fn on_commit_quietly(&mut self, body: Body, hear: fn(&mut Self, &Cause)) {
        self.register(Kind::Commit, BoxedAction::new(Name::Quiet(hear), body));
    }

    /// Whether a transaction, a `rollback` or an action from this id on could yet take back what
    /// the run has done.
    #[cfg(feature = "cache")]
    pub(crate) fn may_be_taken_back(&self, first_action: ActionId) -> bool {
        self.has_transactions() || self.is_rollback_armed() || self.next_action != first_action
    }

    /// Keeps a key taken until this point of a success, or until a failure has been undone.
    pub(in crate::context) fn hold(&mut self, key: Arc<HeldKey>, until: Until) {
        let action = BoxedAction::new(Name::Quiet(|_, _| {}), Body::Release(key));
        let id = self.next_action.advance();
        self.actions_mut()
            .ledger
            .register_release(id, until, action);
    }

    /// Registers a step's `rollback` in the place that was next when its `work` started.
    pub(crate) fn register_rollback_at(&mut self, id: ActionId, mut action: BoxedAction) {
        action.follow_ups = std::mem::take(&mut self.actions_mut().after_rollback);
        self.actions_mut().ledger.register(id, Kind::Undo, action);
    }

    /// Keeps an undo action that has failed, for one more try at the end of the outermost run.
    pub(crate) fn register_second_try(&mut self, action: BoxedAction) {
        self.actions_mut().ledger.try_again_last(action);
    }

    /// Makes the undo actions with these ids overdue, and says whether there are any.
    pub(in crate::context) fn discard_actions(&mut self, ids: Range<ActionId>) -> bool {
        self.actions()
            .is_some_and(|actions| actions.ledger.discard(ids))
    }

    /// Makes due what the end of the run calls for.
    pub(crate) fn end_actions(&mut self, ended_well: bool) {
        let defers = self
            .scope
            .as_ref()
            .is_some_and(|scope| scope.is_step_in_transaction);
        if let Some(actions) = self.actions() {
            actions.ledger.end(ended_well);
            if defers && actions.ledger.has_failed() {
                actions.ledger.defer_overdue();
            }
        }
    }

    /// Marks this run as a step. If it fails while a transaction is open, its undo actions wait for
    /// the rollback, so that they need none of its locks and are not rolled back with it.
    #[inline]
    pub(crate) fn begin_step(&mut self) {
        if self.has_transactions() && self.position.is_nested {
            self.scope_mut().is_step_in_transaction = true;
        }
    }

    /// Makes the undo actions of failed steps due, and says whether there are any.
    pub(crate) fn resume_deferred(&mut self) -> bool {
        self.actions()
            .is_some_and(|actions| actions.ledger.resume_deferred())
    }

    /// Lets a `COMMIT` that nobody awaits any more decide which actions are due.
    pub(crate) fn await_commit(&mut self, commit: BoxFuture<'static, CommitOutcome>) {
        let actions = self.actions_mut();
        actions.commit = Some(commit);
        actions.ledger.set_awaits_commit(true);
    }

    /// Takes in the result of the `COMMIT` that [`await_commit`](Self::await_commit) was given.
    pub(super) fn obey_commit(&mut self, outcome: CommitOutcome) {
        match outcome {
            CommitOutcome::Committed => self.note_commit(),
            CommitOutcome::Refused(_) => {}
            CommitOutcome::Unknown(why) => self.doubt_actions(&why),
        }
        let actions = self.actions_mut();
        actions.commit = None;
        actions.ledger.set_awaits_commit(false);
    }

    /// Lists every open action as unfinished. Nobody can know whether a commit went through, so
    /// neither kind is safe to run.
    pub(crate) fn doubt_actions(&mut self, why: &dyn Display) {
        let doubted = self.actions().map(|actions| actions.ledger.take_open());
        let error = Cause::new(format!(
            "it is unknown whether the commit went through: {why}"
        ));
        for (kind, action) in doubted.into_iter().flatten() {
            if action.name.is_listed() {
                self.leave_unfinished(action.name, error.clone(), kind);
            }
        }
    }
}
