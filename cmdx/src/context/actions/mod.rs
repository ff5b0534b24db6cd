//! A run's undo and commit actions. The [`Ledger`] decides which are due, and [`runner`] runs those.

mod action;
mod background;
mod durable;
mod follow_up;
mod hand_over;
mod lending;
mod register;
mod registry;
mod runner;
mod running;
mod unfinished;

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, PoisonError};

use super::RunContext;
use crate::Unfinished;
use crate::actions::Ledger;
use crate::db::TrackedWrite;
use crate::db::journal::UndoJob;
use crate::support::executor::Runtime;
pub use action::{Body, BoxedAction};
pub(crate) use action::{Name, Perform};
pub(crate) use background::commit_in_background;
use futures_util::future::BoxFuture;
pub(crate) use hand_over::ChildActions;
pub(crate) use register::CommitOutcome;
pub use registry::drain;
pub(crate) use unfinished::Listener;

/// All that a run keeps about its actions.
struct Actions {
    ledger: Ledger<BoxedAction>,
    /// The async actions that have started. They are kept here, and not in the future that polls
    /// them, so that they outlive a drop of that future.
    running: VecDeque<running::Running>,
    /// A `COMMIT` that was in flight when the run was dropped. Its result selects the undo or the
    /// commit actions.
    commit: Option<BoxFuture<'static, register::CommitOutcome>>,
    /// The undo tasks that ran inside a transaction, and so stand or fall with it.
    provisional: Vec<(BoxedAction, Vec<TrackedWrite>)>,
    /// What waits for a step's `rollback`, which is registered only as the step ends.
    after_rollback: Vec<Arc<follow_up::FollowUp>>,
    /// The jobs that the user's own `cx.commit()` is deleting. They get markers too, in case that fails.
    cancelled_jobs: Vec<UndoJob>,
    unfinished: Vec<Unfinished>,
    listeners: Vec<Listener>,
    /// Where the actions go on if the run is dropped.
    runtime: Runtime,
    _live: registry::Live,
}

/// A run's [`Actions`]. The mutex is never locked: it only makes the context `Sync`.
pub(super) struct ActionsCell(Box<Mutex<Actions>>);

impl ActionsCell {
    fn new(is_outermost: bool) -> Self {
        Self(Box::new(Mutex::new(Actions {
            ledger: Ledger::new(is_outermost),
            running: VecDeque::new(),
            commit: None,
            after_rollback: Vec::new(),
            provisional: Vec::new(),
            cancelled_jobs: Vec::new(),
            _live: registry::Live::new(),
            unfinished: Vec::new(),
            listeners: Vec::new(),
            runtime: Runtime::current(),
        })))
    }

    fn get(&mut self) -> &mut Actions {
        self.0.get_mut().unwrap_or_else(PoisonError::into_inner)
    }

    fn into_inner(self) -> Actions {
        self.0.into_inner().unwrap_or_else(PoisonError::into_inner)
    }
}

impl RunContext {
    /// Whether the run has, or has had, anything to do with actions.
    #[inline]
    pub(crate) fn has_actions(&self) -> bool {
        self.scope
            .as_ref()
            .is_some_and(|scope| scope.actions.is_some())
    }

    fn actions(&mut self) -> Option<&mut Actions> {
        self.scope.as_mut()?.actions.as_mut().map(ActionsCell::get)
    }

    fn actions_mut(&mut self) -> &mut Actions {
        let is_outermost = !self.position.is_nested;
        let cell = &mut self.scope_mut().actions;
        cell.get_or_insert_with(|| ActionsCell::new(is_outermost))
            .get()
    }
}
