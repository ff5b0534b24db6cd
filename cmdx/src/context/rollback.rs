//! Tracks whether a step's `rollback` has yet to run.

use super::RunContext;
use crate::actions::ActionId;

/// Where a step's `rollback` stands.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Rollback {
    /// The run is no step, or its task has no `rollback`.
    #[default]
    Untracked,
    /// `work` has not started, or `rollback` has run.
    NotDue,
    /// `work` started at this place among the actions.
    Armed(ActionId),
    Failed,
}

impl RunContext {
    #[inline]
    pub(crate) fn rollback_state(&self) -> Rollback {
        self.scope
            .as_ref()
            .map_or(Rollback::Untracked, |scope| scope.rollback)
    }

    pub(super) fn is_rollback_armed(&self) -> bool {
        matches!(self.rollback_state(), Rollback::Armed(_))
    }

    /// Has a step note when its `work` starts and when its `rollback` runs.
    pub(crate) fn track_rollback(&mut self) {
        self.scope_mut().rollback = Rollback::NotDue;
    }

    /// Makes a step's `rollback` due from now on, as its `work` starts.
    #[inline]
    pub(crate) fn arm_rollback(&mut self) {
        if let Some(scope) = &mut *self.scope
            && scope.rollback == Rollback::NotDue
        {
            scope.rollback = Rollback::Armed(self.next_action);
        }
    }

    /// Notes that the task's own run has called its `rollback`. It says whether a failed one will
    /// be tried again.
    pub(super) fn disarm_rollback(&mut self, has_failed: bool) -> bool {
        let is_tracked = self.rollback_state() != Rollback::Untracked;
        if is_tracked {
            self.scope_mut().rollback = if has_failed {
                Rollback::Failed
            } else {
                Rollback::NotDue
            };
        }
        is_tracked
    }
}
