//! Whether the task's `rollback` has yet to run.
//!
//! The context cannot reach the task. So when the `rollback` must take its turn among the undo actions,
//! a placeholder stands for it in the ledger. Whoever has the task then runs it, or supplies an action
//! that owns the task.

use std::mem;

use super::RunContext;
use super::actions::action::{Body, BoxedAction, Name};
use crate::actions::{ActionId, Kind};
use crate::ending::cause::Cause;

/// Where a task's `rollback` stands.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Rollback {
    /// `work` has not started, or there is nothing more to take back.
    #[default]
    Idle,
    /// `work` started at this place among the actions.
    Armed(ActionId),
    /// It has a placeholder in the ledger.
    Queued,
    /// It is a step's, and has failed once.
    Failed,
}

/// Notes that `work` starts, so that the task's `rollback` is due unless the run stands.
#[inline]
pub fn arm_rollback(cx: &mut RunContext) {
    if !cx.is_rollback_armed() {
        cx.scope_mut().rollback = Rollback::Armed(cx.next_action);
    }
}

impl RunContext {
    #[inline]
    pub(crate) fn rollback(&self) -> Rollback {
        (self.scope.as_ref()).map_or(Rollback::Idle, |scope| scope.rollback)
    }

    #[inline]
    pub(crate) fn is_rollback_armed(&self) -> bool {
        matches!(self.rollback(), Rollback::Armed(_))
    }

    /// Notes that an armed `rollback` has run, or must never run. It says whether one was armed.
    pub(crate) fn disarm_rollback(&mut self) -> bool {
        let was_armed = self.is_rollback_armed();
        if was_armed {
            self.scope_mut().rollback = Rollback::Idle;
            let waiting = self.actions().map(|own| mem::take(&mut own.after_rollback));
            waiting
                .iter()
                .flatten()
                .for_each(|follow_up| drop(follow_up.count_success()));
        }
        was_armed
    }

    /// Gives an armed `rollback` its placeholder among the undo actions, and says whether there was one.
    /// Unless it `is_overdue`, the end of the run decides whether it is due.
    pub(super) fn queue_rollback(&mut self, is_overdue: bool) -> bool {
        let Rollback::Armed(id) = self.rollback() else {
            return false;
        };
        self.scope_mut().rollback = Rollback::Queued;
        let mut placeholder = BoxedAction::new(Name::Rollback(self.task_name()), Body::Rollback);
        let actions = self.actions_mut();
        placeholder.follow_ups = mem::take(&mut actions.after_rollback);
        match is_overdue {
            true => actions.ledger.register_overdue(id, placeholder),
            false => actions.ledger.register(id, Kind::Undo, placeholder),
        }
        true
    }

    /// Makes a `rollback` that may yet be needed an undo action, since the run is about to lose its
    /// task. If `body` gives no code, it is listed as unfinished should it fall due.
    pub(crate) fn supply_rollback(&mut self, body: impl FnOnce(&Self) -> Option<Body>) {
        if self.rollback() == Rollback::Idle {
            return;
        }
        let gone = || {
            Err("its run was dropped, and only an owned task with no generic parameter outlives that".into())
        };
        let body = body(self).unwrap_or_else(|| Body::Sync(Box::new(move |_| gone())));
        self.queue_rollback(false);
        let (state, name) = (
            mem::take(&mut self.scope_mut().rollback),
            Name::Rollback(self.task_name()),
        );
        let actions = self.actions_mut();
        match actions.rollback_placeholder() {
            Some(placeholder) => placeholder.body = body,
            None if state == Rollback::Failed => {
                actions.ledger.note_failed_undo();
                actions.ledger.try_again_last(BoxedAction::new(name, body));
            }
            None => {}
        }
    }

    /// Lists the task's `rollback`, which has not run to its end.
    pub(crate) fn leave_rollback_unfinished(&mut self, error: Cause) {
        self.leave_unfinished(Name::Rollback(self.task_name()), error, Kind::Undo);
    }
}
