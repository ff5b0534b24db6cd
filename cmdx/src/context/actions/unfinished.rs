//! Listing the actions that did not run to their end, and telling those who listen for them.

use super::action::BoxedAction;
use super::runner::Runner;
use crate::actions::Kind;
use crate::ending::cause::Cause;
use crate::support::log::log;
use crate::{RunContext, Unfinished};

impl RunContext {
    /// Lists and logs an action, or other clean-up, that did not run to its end.
    pub(crate) fn leave_unfinished(&mut self, name: impl ToString, error: Cause, kind: Kind) {
        self.list_unfinished(name, error, kind, false);
    }

    /// [`leave_unfinished`](Self::leave_unfinished) for an action that has ended, and may be durable.
    pub(super) fn leave_failed(&mut self, action: &BoxedAction, error: Cause, kind: Kind) {
        self.list_unfinished(action.name, error, kind, action.is_durable());
    }

    fn list_unfinished(&mut self, name: impl ToString, error: Cause, kind: Kind, is_durable: bool) {
        let (task, name, is_undo) = (self.task_name(), name.to_string(), kind == Kind::Undo);
        log!(
            ERROR,
            "{task} left {name:?} unfinished: {:?}",
            error.messages().join(": ")
        );
        self.actions_mut().list(Unfinished {
            name,
            error,
            is_undo,
            is_durable,
        });
    }

    /// Copies the list to the report after the last action. The outermost run also tells the
    /// listeners, and is then done with its actions.
    pub(in crate::context) fn report_actions(&mut self) {
        Runner(self).decide_provisional();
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
