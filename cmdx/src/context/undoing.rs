//! Whether a run is part of an undo.

use super::RunContext;

/// Whether a run is part of an undo, and if so of which try.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Undoing {
    No,
    FirstTry,
    LaterTry,
}

impl RunContext {
    /// Whether this run takes something back: it is an undo task, a task in its `rollback`, or a run
    /// nested in one of those. The built-in limits let such a run through, and so should yours.
    ///
    /// ```
    /// use cmdx::prelude::*;
    ///
    /// #[middleware]
    /// fn closed_today<T>(task: &mut T, cx: &mut RunContext, next: impl Next<T>) -> Flow {
    ///     if !cx.is_undoing() {
    ///         fail!("we are closed");
    ///     }
    ///     next.run(task, cx).map(drop)
    /// }
    /// ```
    #[inline]
    pub fn is_undoing(&self) -> bool {
        self.position.undoing != Undoing::No
    }

    /// Whether this run is part of an undo that has not been tried before.
    #[cfg(feature = "__db")]
    pub(crate) fn is_first_undo_try(&self) -> bool {
        self.position.undoing == Undoing::FirstTry
    }

    /// Notes that an undo, if this is one, is being tried again.
    #[inline]
    pub(crate) fn count_undo_try(&mut self) {
        if self.is_undoing() {
            self.position.undoing = Undoing::LaterTry;
        }
    }

    /// Has the runs in this context count as an undo that may have been tried before.
    #[cfg(feature = "__queue")]
    pub(crate) fn begin_recovery(&mut self) {
        self.position.undoing = Undoing::LaterTry;
    }

    /// Marks the run as undoing while its `rollback` runs, and gives the state to go back to.
    #[inline]
    pub(crate) fn begin_rollback(&mut self) -> Undoing {
        let before = self.position.undoing;
        if before == Undoing::No {
            self.position.undoing = Undoing::FirstTry;
        }
        before
    }

    #[inline]
    pub(crate) fn end_rollback(&mut self, before: Undoing) {
        self.position.undoing = before;
    }
}
