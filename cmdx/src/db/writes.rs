//! Finding out later whether something that was written in a transaction stands.

use crate::context::transactional::TrackedWrite;

/// The tracked writes of one transaction.
#[derive(Default)]
pub(crate) struct Writes {
    /// Each write, with the number of savepoints around it.
    open: Vec<(usize, TrackedWrite)>,
    /// Whether the transaction was committed, once it has ended.
    end: Option<bool>,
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
        for (own, write) in self.open.iter_mut().filter(|(own, _)| *own > level) {
            *own = level;
            if !are_kept {
                write.decide(false);
            }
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
