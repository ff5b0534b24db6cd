//! The context that an action runs in.

use std::mem;

use super::action::BoxedAction;
use crate::RunContext;
use crate::actions::{Due, Kind};
use crate::context::Position;
use crate::context::transactional::{Handover, TrackedWrite};
use crate::context::undoing::Undoing;
use crate::context::values::Reserve;

/// A context that is in no run, with what it has of the run whose action it serves.
#[derive(Default)]
pub(super) struct ActionContext {
    pub(super) cx: RunContext,
    /// Whether it has the run's typed values to itself, and so must give them back.
    has_values: bool,
}

impl ActionContext {
    /// The context for one of the `owner`'s actions, with the offer of the open connections. A closure
    /// or a future needs neither.
    pub(super) fn new(
        owner: &mut RunContext,
        due: &Due<BoxedAction>,
    ) -> (Self, Option<Box<dyn Handover>>) {
        if !due.action.is_task() {
            return Default::default();
        }
        let mut cx = RunContext::new();
        owner.report.adopt(&mut cx.report);
        cx.position = Position {
            is_nested: true,
            undoing: match due.kind {
                Kind::Undo if due.is_second_try => Undoing::LaterTry,
                Kind::Undo => Undoing::FirstTry,
                Kind::Commit => owner.position.undoing,
            },
            depth: owner.depth().saturating_add(1),
            ..owner.position
        };
        // A run that goes on may leave an async action running, and then still needs its values.
        let has_values = !due.action.is_async() || owner.actions_mut().ledger.is_closing();
        let (own, scope) = (owner.scope_mut(), cx.scope_mut());
        scope.values = match has_values {
            true => mem::take(&mut own.values),
            false => own.values.clone(),
        };
        scope.operation = own.operation;
        scope.stubs.clone_from(&own.stubs);
        let (transactions, handover) = own
            .transactions
            .0
            .as_mut()
            .map(|open| open.for_action())
            .unzip();
        scope.transactions.0 = transactions;
        (Self { cx, has_values }, handover.flatten())
    }

    /// Gives back to the `owner` what the action had of it, with the actions that it registered. It
    /// returns the writes that the action made in the owner's transactions.
    pub(super) fn give_back(
        mut self,
        owner: &mut RunContext,
        ended_well: bool,
    ) -> Vec<TrackedWrite> {
        // A `rollback` runs with no layers, so nothing else has ended its actions.
        self.cx.end_actions(ended_well);
        let inserted = self.cx.take_inserted_values();
        let (own, scope) = (owner.scope_mut(), self.cx.scope_mut());
        if self.has_values {
            own.values = mem::take(&mut scope.values);
            own.values.end_reserve();
        }
        let writes = scope
            .transactions
            .0
            .take()
            .map(|lent| lent.give_back(own.transactions.0.as_deref_mut()));
        if let Some(actions) = self.cx.take_actions(inserted) {
            owner.adopt_actions(actions);
        }
        writes.unwrap_or_default()
    }

    /// Keeps handles on the run's values, if the action has them to itself.
    pub(super) fn reserve_values(&mut self) -> Option<Reserve> {
        self.has_values
            .then(|| self.cx.scope_mut().values.reserve())
    }

    /// Adds the values of the nested runs that passed the action up.
    pub(super) fn add_values_of(&mut self, action: &BoxedAction) {
        let depth = self.cx.depth();
        for values in action.values.iter().rev() {
            self.cx.scope_mut().values.extend(values, depth);
        }
    }
}
