//! Telling the ledger what happens in a run: new actions, discarded attempts, commits and the end.

use std::fmt::Display;
use std::sync::Arc;

use super::action::{Body, BoxedAction, FollowUp, Name};
use super::runner::Runner;
use super::state::{Actions, ActionsCell};
use crate::RunContext;
use crate::actions::{ActionId, Kind, Until};
use crate::context::keys::HeldKey;
use crate::context::subscribers::Fate;
use crate::context::transactional::{Cancellations, CommitOutcome, UndoRecord};
use crate::context::values::Values;
use crate::ending::cause::Cause;
use crate::support::log::log;

impl RunContext {
    /// Marks the point of no return: the undo actions so far and the task's `rollback` are dropped,
    /// and the commit actions so far will run however the run ends. In a nested run it does nothing. The stored copies of
    /// durable undos are deleted at once, in the background, and the run waits for that at its end.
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
        let is_outermost = !self.position.is_nested;
        let actions = self.actions().filter(|_| is_outermost);
        for record in actions.map(Actions::open_records).unwrap_or_default() {
            let deleted = Body::of_future(Arc::clone(&record).delete(false));
            let name = Name::BuiltIn("cancelling a durable undo");
            self.register(Kind::Commit, BoxedAction::new(name, deleted));
            self.actions_mut().cancelled_records.push(record);
        }
        self.pass_point_of_no_return();
    }

    fn pass_point_of_no_return(&mut self) {
        if !self.position.is_nested {
            self.note_fate(Fate::Committed);
            self.disarm_rollback();
        }
        if let Some(actions) = self.actions() {
            actions.ledger.commit();
        }
    }

    /// Takes in how a transaction's commit ended. One that `is_decisive` decides the whole operation,
    /// and has cancelled the durable undos by itself.
    pub(crate) fn apply_commit_outcome(&mut self, outcome: &CommitOutcome, is_decisive: bool) {
        if is_decisive || self.position.is_nested {
            self.note_fate(Fate::of(outcome));
        }
        match outcome {
            CommitOutcome::Committed if is_decisive => self.pass_point_of_no_return(),
            CommitOutcome::Committed | CommitOutcome::Refused(_) => {}
            CommitOutcome::Unknown(why) => {
                self.mark_actions_unknown(why);
                if is_decisive {
                    // The writes may stand, so a further attempt could make them twice.
                    self.actions_mut().ledger.note_failed_undo();
                }
            }
        }
    }

    /// Lists every open action as unfinished. Nobody can know whether a commit went through, so
    /// neither kind is safe to run.
    fn mark_actions_unknown(&mut self, why: &dyn Display) {
        self.queue_rollback(false);
        let open = self.actions().map(|actions| actions.ledger.take_open());
        let error = Cause::new(format!(
            "it is unknown whether the commit went through: {why}"
        ));
        for (kind, action) in open.into_iter().flatten() {
            if action.name.is_listed() {
                self.leave_unfinished(action.name, error.clone(), kind);
            }
        }
    }

    /// Whether the run has, or has had, anything to do with actions.
    #[inline]
    pub(crate) fn has_actions(&self) -> bool {
        self.scope
            .as_ref()
            .is_some_and(|scope| scope.actions.is_some())
    }

    pub(crate) fn actions(&mut self) -> Option<&mut Actions> {
        self.scope.as_mut()?.actions.as_mut().map(ActionsCell::get)
    }

    pub(crate) fn actions_mut(&mut self) -> &mut Actions {
        let is_outermost = !self.position.is_nested;
        let cell = &mut self.scope_mut().actions;
        cell.get_or_insert_with(|| ActionsCell::new(is_outermost))
            .get()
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

    /// Registers an undo action whose success deletes its record.
    pub(crate) fn register_durable(
        &mut self,
        mut action: BoxedAction,
        record: Arc<dyn UndoRecord>,
    ) {
        action.record = Some(Arc::clone(&record));
        let delete = Body::of_future(async move { record.delete(true).await });
        let delete = BoxedAction::new(Name::Quiet(log_kept_record), delete);
        action.follow_ups.push(FollowUp::new(delete).handle());
        self.register(Kind::Undo, action);
    }

    /// Registers a built-in's action, which no report lists. `on_error` is told of its error.
    pub(crate) fn register_quietly(
        &mut self,
        kind: Kind,
        body: Body,
        on_error: fn(&mut Self, &Cause),
    ) {
        self.register(kind, BoxedAction::new(Name::Quiet(on_error), body));
    }

    /// Has `body` run as an undo action of this name once the run's own undo actions, which start at
    /// this id, have all succeeded. See [`Actions::add_follow_up`].
    pub(crate) fn after_undo(&mut self, from: ActionId, name: &'static str, body: Body) {
        let (action, has_rollback) = (
            BoxedAction::new(Name::BuiltIn(name), body),
            self.is_rollback_armed(),
        );
        self.actions_mut().add_follow_up(from, has_rollback, action);
    }

    /// Keeps a key taken until this point of a success, or until a failure has been undone.
    pub(in crate::context) fn hold(&mut self, key: Arc<HeldKey>, until: Until) {
        let action = BoxedAction::new(Name::Quiet(|_, _| {}), Body::Release(key));
        let id = self.next_action.advance();
        self.actions_mut()
            .ledger
            .register_release(id, until, action);
    }

    /// Whether a transaction, a `rollback` or an action from this id on could yet take back what
    /// the run has done.
    pub(crate) fn may_be_taken_back(&self, first_action: ActionId) -> bool {
        self.has_transactions() || self.is_rollback_armed() || self.next_action != first_action
    }

    /// Whether the run has a `rollback` or an undo action that would run if it failed now.
    pub(crate) fn has_undo(&mut self) -> bool {
        self.is_rollback_armed()
            || self
                .actions()
                .is_some_and(|own| own.ledger.open_undos_mut(ActionId::FIRST).next().is_some())
    }

    /// The records that the deciding commit cancels: those of the undo actions that it drops, and of
    /// those that have run and whose writes it saves.
    pub(crate) fn records_to_cancel(&mut self) -> Cancellations {
        Runner(self).decide_provisional();
        let Some(actions) = self.actions() else {
            return Cancellations::default();
        };
        let mut records = actions.open_records();
        records.extend(
            actions
                .provisional
                .iter()
                .filter_map(|(action, _)| action.record.clone()),
        );
        Cancellations {
            required: records,
            deleted: actions.cancelled_records.clone(),
        }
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

    /// Marks this run as a step, whose parent keeps the task if it `has_rollback`. If it fails while a
    /// transaction is open, its undo actions wait for the rollback, so that they need none of its locks
    /// and are not rolled back with it.
    #[inline]
    pub(crate) fn begin_step(&mut self, has_rollback: bool) {
        let is_in_transaction = self.has_transactions() && self.position.is_nested;
        if is_in_transaction || has_rollback {
            let scope = self.scope_mut();
            (scope.is_step, scope.is_step_in_transaction) = (true, is_in_transaction);
        }
    }

    /// Whether this is a step that has a `rollback` or is in a transaction.
    pub(crate) fn is_step(&self) -> bool {
        self.scope.as_ref().is_some_and(|scope| scope.is_step)
    }

    /// Makes the undo actions of failed steps due, and says whether there are any.
    pub(crate) fn resume_deferred(&mut self) -> bool {
        self.actions()
            .is_some_and(|actions| actions.ledger.resume_deferred())
    }

    /// Takes this nested run's actions, with the typed values that it `inserted`. A run that has not
    /// ended counts as failed.
    pub(in crate::context) fn take_actions(&mut self, inserted: Values) -> Option<ActionsCell> {
        self.end_actions(false);
        let mut cell = self.scope.as_mut()?.actions.take()?;
        cell.get().bind(self.times().max_wait(), inserted);
        Some(cell)
    }

    /// Makes a nested run's actions this run's.
    pub(crate) fn adopt_actions(&mut self, mut child: ActionsCell) {
        let id = self.next_action.advance();
        child.get().after_rollback.clear();
        child.get().ledger.pass_up(id, !self.position.is_nested);
        match self.actions() {
            Some(own) => own.adopt(child.into_inner()),
            None => self.scope_mut().actions = Some(child),
        }
    }
}

fn log_kept_record(cx: &mut RunContext, error: &Cause) {
    log!(
        WARN,
        "an undo of {} has run, but its stored copy could not be deleted, so it will run again: {:?}",
        cx.task_name(),
        error.messages().join(": ")
    );
}
