//! Keeping the jobs of durable undo actions in step with the ledger.

#![cfg_attr(not(feature = "__queue"), allow(dead_code))]

use std::sync::Arc;

use super::follow_up::FollowUp;
use super::{Body, BoxedAction, Name};
use crate::RunContext;
use crate::actions::{ActionId, Kind};
use crate::db::journal::UndoJob;
use crate::ending::cause::Cause;
use crate::support::log::log;

impl RunContext {
    /// Registers an undo action whose success deletes its job.
    pub(crate) fn register_durable(&mut self, mut action: BoxedAction, job: UndoJob) {
        let UndoJob { id, journal } = job.clone();
        let delete = Body::of_future(async move { journal.delete(&id).await });
        let delete = BoxedAction::new(Name::Quiet(log_kept_job), delete);
        action.follow_ups.push(FollowUp::after_one(delete));
        action.job = Some(job);
        self.register(Kind::Undo, action);
    }

    /// The jobs that the outermost commit cancels: those of the undo actions that it drops, and of
    /// those that have run and whose writes it saves.
    pub(crate) fn jobs_to_mark(&mut self) -> Vec<UndoJob> {
        self.decide_provisional();
        let mut jobs = self.open_jobs();
        if let Some(actions) = self.actions() {
            let provisional = actions.provisional.iter();
            jobs.extend(provisional.filter_map(|(action, _)| action.job.clone()));
            jobs.extend(actions.cancelled_jobs.iter().cloned());
        }
        jobs
    }

    /// Deletes the jobs of the open undo actions, for a point of no return that writes no markers.
    pub(super) fn cancel_open_jobs(&mut self) {
        if self.position.is_nested {
            return;
        }
        for job in self.open_jobs() {
            let deleted = Body::of_future(Arc::clone(&job.journal).delete(&job.id));
            let name = Name::BuiltIn("cancelling a durable undo");
            self.register(Kind::Commit, BoxedAction::new(name, deleted));
            self.actions_mut().cancelled_jobs.push(job);
        }
    }

    fn open_jobs(&mut self) -> Vec<UndoJob> {
        let ledger = self.actions().map(|actions| &mut actions.ledger);
        let undos = ledger
            .into_iter()
            .flat_map(|ledger| ledger.open_undos_mut(ActionId::FIRST));
        undos.filter_map(|undo| undo.job.clone()).collect()
    }
}

fn log_kept_job(cx: &mut RunContext, error: &Cause) {
    log!(
        WARN,
        "an undo of {} has run, but its job could not be deleted, so it will run again: {:?}",
        cx.task_name(),
        error.messages().join(": ")
    );
}
