//! The context of an action that is a task.

use std::mem;

use super::BoxedAction;
use crate::RunContext;
use crate::actions::{Due, Kind};
use crate::context::Position;
use crate::context::undoing::Undoing;
use crate::context::values::Reserve;
use crate::db::{Loans, TrackedWrite};

/// A context that is in no run, with what it has of the run whose action it serves.
pub(super) struct Lent {
    pub(super) context: RunContext,
    /// Whether it has the run's typed values to itself, and so must give them back.
    has_values: bool,
}

impl RunContext {
    /// The context for an action, with the loans of the open transactions' connections. A closure or
    /// a future needs neither.
    pub(super) fn lend_to(&mut self, due: &Due<BoxedAction>) -> (Lent, Loans) {
        let mut context = Self::new();
        if !due.action.is_task() {
            return (
                Lent {
                    context,
                    has_values: false,
                },
                Loans::default(),
            );
        }
        self.report.adopt(&mut context.report);
        let depth = self.depth().saturating_add(1);
        context.position = Position {
            is_nested: true,
            is_cancellable: false,
            undoing: match due.kind {
                Kind::Undo if due.is_second_try => Undoing::LaterTry,
                Kind::Undo => Undoing::FirstTry,
                Kind::Commit => self.position.undoing,
            },
            depth,
            ..self.position
        };
        // A run that goes on may leave an async action running, and then still needs its values.
        let has_values = !due.action.is_async() || self.actions_mut().ledger.is_closing();
        let (own, scope) = (self.scope_mut(), context.scope_mut());
        scope.values = match has_values {
            true => mem::take(&mut own.values),
            false => own.values.clone(),
        };
        scope.operation = own.operation;
        let loans;
        (scope.transactions, loans) = own.transactions.lend();
        (
            Lent {
                context,
                has_values,
            },
            loans,
        )
    }

    /// Takes back what an action was lent, with the actions that it registered. It gives the writes
    /// that the action made in this run's transactions.
    pub(super) fn reclaim(
        &mut self,
        Lent {
            mut context,
            has_values,
        }: Lent,
        ended_well: bool,
    ) -> Vec<TrackedWrite> {
        // A step's `rollback` runs with no layers, so nothing else has ended its actions.
        context.end_actions(ended_well);
        let inserted = context.take_inserted_values();
        let (own, scope) = (self.scope_mut(), context.scope_mut());
        if has_values {
            own.values = mem::take(&mut scope.values);
            own.values.end_reserve();
        }
        let writes = own.transactions.reclaim(mem::take(&mut scope.transactions));
        if let Some(actions) = context.take_actions(inserted) {
            self.adopt_actions(actions);
        }
        writes
    }
}

impl Lent {
    /// Keeps handles on the run's values, if the action has them to itself.
    pub(super) fn reserve_values(&mut self) -> Option<Reserve> {
        self.has_values
            .then(|| self.context.scope_mut().values.reserve())
    }

    /// Adds the values of the nested runs that passed the action up.
    pub(super) fn add_values_of(&mut self, action: &BoxedAction) {
        let depth = self.context.depth();
        for values in action.values.iter().rev() {
            self.context.scope_mut().values.extend(values, depth);
        }
    }
}
