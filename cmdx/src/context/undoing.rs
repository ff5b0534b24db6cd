//! Whether a run is part of an undo.

use super::RunContext;

/// Whether a run is part of an undo, and if so of which try.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Undoing {
    No,
    FirstTry,
    LaterTry,
}

impl Undoing {
    /// Notes that an undo, if this is one, is being tried again.
    #[inline]
    pub(crate) fn count_try(&mut self) {
        if *self != Self::No {
            *self = Self::LaterTry;
        }
    }

    /// Marks a run as undoing while its `rollback` runs, and gives the state to go back to.
    #[inline]
    pub(crate) fn begin_rollback(&mut self) -> Self {
        let before = *self;
        if before == Self::No {
            *self = Self::FirstTry;
        }
        before
    }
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

    #[inline]
    pub(crate) fn undoing(&mut self) -> &mut Undoing {
        &mut self.position.undoing
    }
}
