//! All that a run keeps about its actions.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use futures_util::future::BoxFuture;

use super::action::{BoxedAction, FollowUp};
use super::registry::Live;
use super::running::Running;
use crate::actions::{ActionId, Ledger};
use crate::context::times::MAX_WAIT;
use crate::context::transactional::{CommitOutcome, TrackedWrite, UndoRecord};
use crate::context::values::Values;
use crate::support::executor::Runtime;
use crate::{RunContext, Unfinished};

/// The actions of one run, with those that its nested runs have passed up.
pub(crate) struct Actions {
    pub(in crate::context) ledger: Ledger<BoxedAction>,
    /// The async actions that have started. They are kept here, and not in the future that polls
    /// them, so that they outlive a drop of that future.
    pub(super) running: VecDeque<Running>,
    /// A commit that was in flight when the run was dropped. Its result selects the undo or the
    /// commit actions.
    pub(super) commit: Option<BoxFuture<'static, CommitOutcome>>,
    /// The undo tasks that ran inside a transaction, and so stand or fall with it.
    pub(super) provisional: Vec<(BoxedAction, Vec<TrackedWrite>)>,
    /// What waits for the task's `rollback`, which is registered only once it may be needed.
    pub(in crate::context) after_rollback: Vec<Arc<FollowUp>>,
    /// The records that the user's own `cx.commit()` is deleting. A transaction's commit cancels them
    /// too, in case that fails.
    pub(super) cancelled_records: Vec<Arc<dyn UndoRecord>>,
    pub(super) unfinished: Vec<Unfinished>,
    pub(super) listeners: Vec<Listener>,
    /// Where the actions go on if the run is dropped.
    pub(super) runtime: Runtime,
    _live: Live,
}

/// Hears of each unfinished action, at the end of the outermost run.
#[derive(Clone)]
pub(crate) struct Listener {
    /// Listeners with the same key count as one, and the outermost run's stands for them all.
    pub(crate) key: usize,
    pub(crate) hear: Arc<Hear>,
}

type Hear = dyn Fn(&RunContext, &Unfinished) + Send + Sync;

impl Actions {
    pub(super) fn is_idle(&self) -> bool {
        self.running.is_empty() && self.commit.is_none() && self.ledger.next_due().is_none()
    }

    /// Whether something is still not undone, so that another attempt could do it twice.
    pub(in crate::context) fn is_undo_outstanding(&self) -> bool {
        self.ledger.is_undo_outstanding() || !self.running.is_empty()
    }

    pub(crate) fn listen(&mut self, listener: Listener) {
        self.listeners.retain(|known| known.key != listener.key);
        self.listeners.push(listener);
    }

    /// Lists an action that did not run to its end.
    pub(super) fn list(&mut self, action: Unfinished) {
        if action.is_lost_undo() {
            self.ledger.note_failed_undo();
        }
        self.unfinished.push(action);
    }

    /// Lists what the run of an action left unfinished, which that run has already logged.
    pub(crate) fn add_unfinished(&mut self, unfinished: &[Unfinished]) {
        self.unfinished.extend_from_slice(unfinished);
    }

    /// The placeholder of the task's `rollback`, if the ledger still has it.
    pub(in crate::context) fn rollback_placeholder(&mut self) -> Option<&mut BoxedAction> {
        self.ledger
            .actions_mut()
            .map(|(_, action)| action)
            .find(|action| action.is_placeholder())
    }

    /// Has `action` run once the undo actions from this id on, and the `rollback` if the task
    /// `has_rollback`, have all succeeded. If there are none it waits for the earlier undo actions, and
    /// with none at all it never runs.
    pub(super) fn add_follow_up(
        &mut self,
        from: ActionId,
        has_rollback: bool,
        action: BoxedAction,
    ) {
        let follow_up = FollowUp::new(action);
        self.after_rollback
            .extend(has_rollback.then(|| follow_up.handle()));
        for from in [from, ActionId::FIRST] {
            for undo in self.ledger.open_undos_mut(from) {
                undo.follow_ups.push(follow_up.handle());
            }
            if follow_up.is_waiting() {
                break;
            }
        }
    }

    /// The records of the undo actions that a commit would drop.
    pub(super) fn open_records(&mut self) -> Vec<Arc<dyn UndoRecord>> {
        let undos = self.ledger.open_undos_mut(ActionId::FIRST);
        undos.filter_map(|undo| undo.record.clone()).collect()
    }

    /// Gives a nested run's actions what they need of that run: how long each is waited for, and for
    /// the tasks among them the typed values that the run `inserted`.
    pub(super) fn bind(&mut self, max_wait: Option<Duration>, inserted: Values) {
        if let Some(own) = max_wait {
            // A grace is for cleaning up after this run, and not after a parent that fails later.
            let max_wait = if self.ledger.has_failed() {
                own
            } else {
                MAX_WAIT.max(own)
            };
            for (_, action) in self.ledger.actions_mut() {
                action.max_wait.get_or_insert(max_wait);
            }
        }
        if !inserted.is_empty() {
            let inserted = Arc::new(inserted);
            let actions = self.ledger.actions_mut().map(|(_, action)| action);
            for task in actions.filter(|action| action.is_task()) {
                task.values.push(Arc::clone(&inserted));
            }
        }
    }

    /// Adds the actions of a nested run, whose ledger has been passed up.
    pub(super) fn adopt(&mut self, child: Self) {
        self.ledger.adopt(child.ledger);
        self.running.extend(child.running);
        self.provisional.extend(child.provisional);
        self.unfinished.extend(child.unfinished);
        for listener in child.listeners {
            self.listen(listener);
        }
    }
}

/// A run's [`Actions`]. The mutex is never locked: it only makes the context `Sync`.
pub(crate) struct ActionsCell(Box<Mutex<Actions>>);

impl ActionsCell {
    pub(super) fn new(is_outermost: bool) -> Self {
        Self(Box::new(Mutex::new(Actions {
            ledger: Ledger::new(is_outermost),
            running: VecDeque::new(),
            commit: None,
            after_rollback: Vec::new(),
            provisional: Vec::new(),
            cancelled_records: Vec::new(),
            _live: Live::new(),
            unfinished: Vec::new(),
            listeners: Vec::new(),
            runtime: Runtime::current(),
        })))
    }

    pub(super) fn get(&mut self) -> &mut Actions {
        self.0.get_mut().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn into_inner(self) -> Actions {
        self.0.into_inner().unwrap_or_else(PoisonError::into_inner)
    }
}
