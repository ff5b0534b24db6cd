//! Whether a transaction may still commit. A driver and every context that has it open share this.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::Flow;

/// Why a transaction cannot go on once SQLite has ended it.
pub(super) const ENDED: &str = "the database has rolled it back";
/// Why a transaction cannot go on once its savepoints are in doubt.
pub(super) const IN_DOUBT: &str =
    "a savepoint could not be opened or closed, so it is unknown which writes remain";

/// What has gone wrong in one transaction.
#[derive(Default)]
pub(crate) struct Health {
    rollback_only: OnceLock<&'static str>,
    may_be_busy: AtomicBool,
}

impl Health {
    /// Keeps the transaction from committing, and makes `cx.postgres()` and its like refuse.
    pub(super) fn mark_rollback_only(&self, why: &'static str) {
        let _ = self.rollback_only.set(why);
    }

    /// Fails if the transaction can only roll back.
    pub(crate) fn check(&self) -> Flow {
        match self.rollback_only.get() {
            Some(why) => Err(format!("the transaction cannot go on: {why}").into()),
            None => Ok(()),
        }
    }

    /// Notes that a statement may have been left running, so that a rollback could take long.
    pub(super) fn note_busy(&self) {
        self.may_be_busy.store(true, Relaxed);
    }

    pub(super) fn may_be_busy(&self) -> bool {
        self.may_be_busy.load(Relaxed)
    }
}
