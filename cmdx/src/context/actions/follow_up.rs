//! An action that runs once some undo actions have all succeeded.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use super::BoxedAction;
use crate::RunContext;
use crate::support::waiting::lock;

/// An action that waits for a number of undo actions, each of which has a handle on this.
pub(super) struct FollowUp {
    awaited: AtomicUsize,
    action: Mutex<Option<BoxedAction>>,
}

impl FollowUp {
    /// A handle for the only undo action that this action waits for.
    pub(super) fn after_one(action: BoxedAction) -> Arc<Self> {
        Arc::new(Self {
            awaited: AtomicUsize::new(1),
            action: Mutex::new(Some(action)),
        })
    }
}

impl RunContext {
    /// Has `body` run as an undo action of this name once all the run's own undo actions have run and
    /// succeeded: those from this id on and a step's `rollback`, or the earlier ones if there are none
    /// of those. With no undo action at all it never runs.
    #[cfg(feature = "__db")]
    pub(crate) fn after_undo(
        &mut self,
        from: crate::actions::ActionId,
        name: &'static str,
        body: super::Body,
    ) {
        let follow_up = Arc::new(FollowUp {
            awaited: AtomicUsize::new(0),
            action: Mutex::new(Some(BoxedAction::new(super::Name::BuiltIn(name), body))),
        });
        let handle = || {
            follow_up.awaited.fetch_add(1, Relaxed);
            Arc::clone(&follow_up)
        };
        let has_rollback = self.is_rollback_armed();
        let actions = self.actions_mut();
        actions.after_rollback.extend(has_rollback.then(handle));
        for from in [from, crate::actions::ActionId::FIRST] {
            for undo in actions.ledger.open_undos_mut(from) {
                undo.follow_ups.push(handle());
            }
            if follow_up.awaited.load(Relaxed) > 0 {
                break;
            }
        }
    }

    /// Makes overdue what has waited only for this undo action, which has succeeded.
    pub(super) fn follow_up(&mut self, undone: BoxedAction) {
        for follow_up in undone.follow_ups {
            if follow_up.awaited.fetch_sub(1, Relaxed) == 1
                && let Some(action) = lock(&follow_up.action).take()
            {
                let id = self.next_action.advance();
                self.actions_mut().ledger.register_overdue(id, action);
            }
        }
    }
}
