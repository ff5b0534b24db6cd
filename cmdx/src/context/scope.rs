//! The parts of a run that a sync run often does not need, and the pool that saves allocating them.

use std::sync::Arc;

use super::RunContext;
use super::actions::state::ActionsCell;
use super::attempt::Attempt;
use super::injection::Injector;
use super::observers::Observers;
use super::phases::Unwinding;
use super::progress::Progress;
use super::retry_counts::RetryCounts;
use super::rollback::Rollback;
use super::stubs::Stubs;
use super::subscribers::{Fate, Subscribers};
use super::times::Times;
use super::transactional::{Checkpoint, TransactionSlot, Transactional};
use super::values::Values;
use crate::support::cold_option::{ColdBox, Dispose};
use crate::support::pool::Pool;

/// The parts of a run that end with it. Each has a type and a file of its own.
#[derive(Default)]
pub(super) struct Scope {
    pub(super) values: Values,
    /// See [`RunContext::quotas`].
    quotas: Vec<u64>,
    /// Unless this is set, no part but the values and the quotas has been changed.
    pub(super) has_more_than_values: bool,
    pub(super) times: Times,
    pub(super) progress: Option<Arc<Progress>>,
    pub(super) actions: Option<ActionsCell>,
    /// What a layer's last call of `next` left.
    pub(super) attempt: Option<Box<Attempt>>,
    pub(super) rollback: Rollback,
    pub(super) is_step: bool,
    pub(super) is_step_in_transaction: bool,
    /// Where the writes of a nested run start, if it can take them back by itself.
    pub(super) checkpoint: Option<Checkpoint>,
    pub(super) retry_counts: RetryCounts,
    pub(super) subscribers: Option<Subscribers>,
    pub(super) fate: Fate,
    /// See [`keys::next_operation`](super::keys::next_operation).
    pub(super) operation: u64,
    pub(super) transactions: TransactionSlot,
    pub(super) observers: Observers,
    pub(super) injector: Option<Arc<Injector>>,
    pub(super) stubs: Option<Stubs>,
    pub(super) unwinding: ColdBox<Unwinding>,
}

thread_local! {
    static POOL: Pool<Box<Scope>> = const { Pool::new() };
}

#[inline(never)]
fn unused_scope() -> Box<Scope> {
    POOL.try_with(Pool::take)
        .ok()
        .flatten()
        .unwrap_or_else(new_scope)
}

#[cold]
#[inline(never)]
fn new_scope() -> Box<Scope> {
    Box::default()
}

/// Empties a scope, and puts it back in the thread's pool.
pub(super) struct Pooled;

impl Dispose<Box<Scope>> for Pooled {
    #[inline(never)]
    fn dispose(scope: Box<Scope>) {
        match &scope.progress {
            _ if scope.has_more_than_values || !scope.values.is_empty() => empty_and_keep(scope),
            Some(progress) if Arc::strong_count(progress) > 1 => empty_and_keep(scope),
            _ => keep(scope),
        }
    }
}

#[inline(never)]
fn empty_and_keep(mut scope: Box<Scope>) {
    // The drop of a user's value may run a task, so the scope is emptied before the pool is used.
    if !scope.values.is_empty() {
        scope.values.empty();
    }
    // A future that has outlived its context must not be cancelled by the scope's next run.
    scope
        .progress
        .take_if(|progress| Arc::strong_count(progress) > 1);
    if scope.has_more_than_values {
        scope.empty_the_rest();
    }
    keep(scope);
}

#[inline]
fn keep(mut scope: Box<Scope>) {
    scope.quotas.clear();
    let _ = POOL.try_with(|pool| pool.keep(scope));
}

impl Scope {
    /// This names every field, so that a new one cannot pass from one run to the next unnoticed.
    fn empty_the_rest(&mut self) {
        let Self {
            values,
            quotas: _,
            has_more_than_values,
            times,
            progress,
            actions,
            attempt,
            rollback,
            is_step,
            is_step_in_transaction,
            checkpoint,
            retry_counts,
            subscribers,
            fate,
            operation,
            transactions,
            observers,
            injector,
            stubs,
            unwinding,
        } = self;
        (
            *has_more_than_values,
            *times,
            *rollback,
            *is_step_in_transaction,
        ) = Default::default();
        (*actions, *attempt, *injector, *unwinding) = Default::default();
        if let Some(progress) = progress.as_mut().and_then(Arc::get_mut) {
            *progress = Progress::default();
        }
        (*operation, *transactions, *is_step, *checkpoint) = Default::default();
        (*retry_counts, *subscribers, *fate, *stubs) = Default::default();
        observers.clear();
        values.leave_surroundings();
    }
}

impl RunContext {
    /// The scope, which is taken from the pool on first use.
    #[inline]
    pub(super) fn scope_mut(&mut self) -> &mut Scope {
        let scope = self.plain_scope();
        scope.has_more_than_values = true;
        scope
    }

    /// [`scope_mut`](Self::scope_mut) for a caller that changes only the typed values, or only
    /// takes a handle on the progress.
    #[inline]
    pub(super) fn plain_scope(&mut self) -> &mut Scope {
        self.scope.get_or_insert_with(unused_scope)
    }

    /// A number for each quota in which this run counts, so that layers which share one count it once.
    #[inline]
    pub(crate) fn quotas(&mut self) -> &mut Vec<u64> {
        &mut self.plain_scope().quotas
    }

    /// The open transactions, if there are any.
    #[inline]
    pub(crate) fn transactions(&self) -> Option<&dyn Transactional> {
        self.scope.as_ref()?.transactions.0.as_deref()
    }

    #[inline]
    pub(crate) fn has_transactions(&self) -> bool {
        self.transactions().is_some()
    }

    pub(crate) fn transactions_mut(&mut self) -> &mut TransactionSlot {
        &mut self.scope_mut().transactions
    }

    /// Whether the run has had no deadline, action, transaction or raised error.
    #[inline]
    pub(super) fn has_only_values(&self) -> bool {
        self.scope
            .as_ref()
            .is_none_or(|scope| !scope.has_more_than_values)
    }
}
