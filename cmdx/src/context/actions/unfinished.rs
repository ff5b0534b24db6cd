//! Listing the actions that did not run to their end, and telling those who listen for them.

use std::sync::Arc;

use crate::actions::Kind;
use crate::ending::cause::Cause;
use crate::support::log::log;
use crate::{RunContext, Unfinished};

/// Hears of each unfinished action, at the end of the outermost run.
#[derive(Clone)]
pub(crate) struct Listener {
    /// Listeners with the same key count as one, and the outermost run's stands for them all.
    pub(crate) key: usize,
    pub(crate) hear: Arc<Hear>,
}

type Hear = dyn Fn(&RunContext, &Unfinished) + Send + Sync;

impl RunContext {
    /// Adds a listener, if the run has any actions that it could hear of.
    pub(crate) fn listen(&mut self, listener: Listener) {
        if let Some(actions) = self.actions() {
            actions.listeners.retain(|known| known.key != listener.key);
            actions.listeners.push(listener);
        }
    }

    /// Lists and logs an action, or other clean-up, that did not run to its end.
    pub(crate) fn leave_unfinished(&mut self, name: impl ToString, error: Cause, kind: Kind) {
        let (task, name, is_undo) = (self.task_name(), name.to_string(), kind == Kind::Undo);
        log!(
            ERROR,
            "{task} left {name:?} unfinished: {:?}",
            error.messages().join(": ")
        );
        let actions = self.actions_mut();
        if is_undo {
            actions.ledger.note_failed_undo();
        }
        actions.unfinished.push(Unfinished {
            name,
            error,
            is_undo,
        });
    }

    /// Lists this run, which is part of an undo, although it is about to succeed.
    #[cfg(feature = "__db")]
    pub(crate) fn leave_undo_unfinished(&mut self, error: Cause) {
        self.leave_unfinished(self.task_name(), error, Kind::Undo);
    }

    /// Whether an undo is among the unfinished actions.
    pub(super) fn has_unfinished_undo(&mut self) -> bool {
        self.actions()
            .is_some_and(|actions| actions.unfinished.iter().any(Unfinished::is_undo))
    }

    /// Lists what the run of an action left unfinished, which that run has already logged.
    pub(crate) fn add_unfinished(&mut self, unfinished: &[Unfinished]) {
        if !unfinished.is_empty() {
            self.actions_mut().unfinished.extend_from_slice(unfinished);
        }
    }

    /// Copies the list to the report after the last action. The outermost run also tells the
    /// listeners, and is then done with its actions.
    pub(in crate::context) fn report_actions(&mut self) {
        self.decide_provisional();
        let Some(scope) = &mut *self.scope else {
            return;
        };
        let Some(cell) = &mut scope.actions else {
            return;
        };
        self.report.set_unfinished(&cell.get().unfinished);
        let Some(mut cell) = scope.actions.take_if(|_| !self.position.is_nested) else {
            return;
        };
        let actions = cell.get();
        for action in &actions.unfinished {
            for listener in &actions.listeners {
                (listener.hear)(self, action);
            }
        }
    }
}
