//! Passing a nested run's actions to its parent.

use std::sync::Arc;

use super::ActionsCell;
use crate::RunContext;
use crate::context::deadline::PATIENCE;
use crate::context::values::Values;

/// The actions that a nested run leaves to its parent.
pub(crate) struct ChildActions(ActionsCell);

impl RunContext {
    /// Takes this nested run's actions. A run that has not ended counts as failed. The tasks among
    /// the actions keep the typed values that the run `inserted`.
    pub(in crate::context) fn take_actions(&mut self, inserted: Values) -> Option<ChildActions> {
        self.end_actions(false);
        let mut cell = self.scope.as_mut()?.actions.take()?;
        if let Some(patience) = self.patience() {
            let ledger = &mut cell.get().ledger;
            // A grace is for cleaning up after this run, and not after a parent that fails later.
            let patience = if ledger.has_failed() {
                patience
            } else {
                PATIENCE.max(patience)
            };
            for (_, action) in ledger.actions_mut() {
                action.patience.get_or_insert(patience);
            }
        }
        if !inserted.is_empty() {
            let inserted = Arc::new(inserted);
            let actions = cell.get().ledger.actions_mut().map(|(_, action)| action);
            for task in actions.filter(|action| action.is_task()) {
                task.values.push(Arc::clone(&inserted));
            }
        }
        Some(ChildActions(cell))
    }

    /// Makes a nested run's actions this run's.
    pub(crate) fn adopt_actions(&mut self, ChildActions(mut cell): ChildActions) {
        let id = self.next_action.advance();
        cell.get().after_rollback.clear();
        cell.get().ledger.pass_up(id, !self.position.is_nested);
        let Some(own) = self.actions() else {
            self.scope_mut().actions = Some(cell);
            return;
        };
        let child = cell.into_inner();
        own.ledger.adopt(child.ledger);
        own.running.extend(child.running);
        own.provisional.extend(child.provisional);
        own.unfinished.extend(child.unfinished);
        for listener in child.listeners {
            self.listen(listener);
        }
    }
}
