//! Finding out later whether something that was written in a transaction stands.

use std::collections::BTreeSet;

use crate::Flow;
use crate::context::transactional::TrackedWrite;

const FAILED_STEP: &str = "a step used the transaction's connection and then failed, and its parent went on, \
                           so its writes cannot be told from the rest; to go on after a task that fails, \
                           run it with `cx.run` or `cx.run_async`, which takes its writes back";

/// The tracked writes of one transaction.
#[derive(Default)]
pub(crate) struct Writes {
    /// Each write, with the number of savepoints around it.
    open: Vec<(usize, TrackedWrite)>,
    /// Whether the transaction was committed, once it has ended.
    end: Option<bool>,
    /// The numbers of savepoints around what failed runs have left.
    failed_at: BTreeSet<usize>,
}

impl Writes {
    pub(crate) fn track(&mut self, level: usize) -> TrackedWrite {
        let write = TrackedWrite::default();
        match self.end {
            Some(_) => write.decide(false),
            None => self.open.push((level, write.clone())),
        }
        write
    }

    /// Notes that the savepoints above `level` were closed, and whether their writes were kept.
    pub(crate) fn close_to(&mut self, level: usize, are_kept: bool) {
        if !self.failed_at.split_off(&(level + 1)).is_empty() && are_kept {
            self.failed_at.insert(level);
        }
        for (own, write) in self.open.iter_mut().filter(|(own, _)| *own > level) {
            *own = level;
            if !are_kept {
                write.decide(false);
            }
        }
    }

    /// Notes that a run which has failed has left writes inside this many savepoints.
    pub(super) fn note_failed_run(&mut self, level: usize) {
        self.failed_at.insert(level);
    }

    /// Fails if a failed run has left writes inside this many savepoints, or more.
    pub(super) fn check_keep(&self, level: usize) -> Flow {
        match self.failed_at.last() {
            Some(&at) if at >= level => Err(FAILED_STEP.into()),
            _ => Ok(()),
        }
    }

    /// Notes how the transaction ended. Only the first call counts.
    pub(crate) fn end(&mut self, is_committed: bool) {
        let is_committed = *self.end.get_or_insert(is_committed);
        for (_, write) in self.open.drain(..) {
            write.decide(is_committed);
        }
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.end.is_some()
    }
}
