//! What everyone who holds an open transaction knows of it.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::future::BoxFuture;

use super::driver::{Connection, Driver, Isolation, Settings};
use super::health::Health;
use super::operation::{CancelUndos, Operation};

use super::sql::Dialect;
use super::writes::Writes;
use crate::RunContext;
use crate::context::keys::Key;
use crate::context::transactional::{CommitHook, CommitOutcome};
use crate::context::watch::Origin;
use crate::support::waiting::lock;

/// The state of one transaction, shared by every context that has it open.
pub(crate) struct TransactionState {
    pub(crate) driver: Arc<dyn Driver>,
    pub(crate) health: Arc<Health>,
    pub(super) settings: Settings,
    /// The depth of the run that began it.
    pub(super) owner: u16,
    /// Whether its commit decides the whole operation: it is the first that an outermost run has open.
    pub(super) is_decisive: bool,
    /// Whether it commits by itself in the middle of a saga, and is no undo's.
    pub(crate) is_early: bool,
    /// What ties durable undo actions to it, or why it can have none.
    pub(crate) operation: Result<Arc<Operation>, &'static str>,
    /// A rollback was due while an action had the connection. The transaction can then only roll back
    /// once that is back, and no sooner, or the action would fail after it has had its effect.
    pub(super) has_missed_rollback: AtomicBool,
    /// The delay before the transaction runs again, if a retry policy has asked for that.
    pub(super) rerun: Mutex<Option<Duration>>,
    /// The key to wait for, and for how long, before the transaction begins again.
    pub(super) awaited_key: Mutex<Option<(Key, Duration)>>,
    pub(super) writes: Mutex<Writes>,
    /// How many times the transaction has been run again.
    pub(super) reruns: u32,
    /// Which layers that store answers it was begun inside.
    pub(super) origin: Origin,
    hooks: Mutex<Vec<CommitHook>>,
}

impl TransactionState {
    /// The state of a transaction that `cx` is about to begin. It `is_in_saga` if that has yet to begin its own.
    pub(super) fn new(
        cx: &RunContext,
        driver: Arc<dyn Driver>,
        settings: Settings,
        cancel_undos: Option<CancelUndos>,
        reruns: u32,
        is_in_saga: bool,
    ) -> Arc<Self> {
        let is_decisive = !cx.is_nested() && !cx.has_transactions() && !is_in_saga;
        Arc::new(Self {
            driver,
            health: Arc::default(),
            settings,
            owner: cx.depth(),
            is_decisive,
            is_early: is_in_saga && !cx.is_undoing(),
            operation: Operation::new(is_decisive, settings.is_read_only, cancel_undos),
            has_missed_rollback: AtomicBool::new(false),
            rerun: Mutex::default(),
            awaited_key: Mutex::default(),
            writes: Mutex::default(),
            reruns,
            origin: cx.origin(),
            hooks: Mutex::default(),
        })
    }

    /// The state of another transaction for the same operation, which takes over this one's hooks.
    pub(super) fn renew(&self) -> Arc<Self> {
        Arc::new(Self {
            driver: Arc::clone(&self.driver),
            health: Arc::default(),
            operation: self.operation.clone(),
            has_missed_rollback: AtomicBool::new(false),
            rerun: Mutex::default(),
            awaited_key: Mutex::default(),
            writes: Mutex::default(),
            hooks: Mutex::new(std::mem::take(&mut *lock(&self.hooks))),
            ..*self
        })
    }

    /// The isolation that it is known to have.
    pub(super) fn isolation(&self) -> Isolation {
        match self.driver.dialect() {
            Dialect::Postgres => self.settings.isolation.unwrap_or(Isolation::ReadCommitted),
            Dialect::Sqlite => Isolation::Serializable,
        }
    }

    /// Has the hook called once the transaction has, or may have, committed.
    pub(crate) fn at_commit(&self, hook: CommitHook) {
        let mut hooks = lock(&self.hooks);
        if hooks.last().is_none_or(|last| !Arc::ptr_eq(last, &hook)) {
            hooks.push(hook);
        }
    }

    /// Commits the transaction on its connection, and then calls its hooks.
    pub(super) fn commit(
        &self,
        connection: Box<dyn Connection>,
    ) -> BoxFuture<'static, CommitOutcome> {
        let (hooks, may_await) = (
            std::mem::take(&mut *lock(&self.hooks)),
            !self.driver.is_blocking(),
        );
        let commit = connection.commit();
        Box::pin(async move {
            let outcome = commit.await;
            if !matches!(outcome, CommitOutcome::Refused(_)) {
                for hook in hooks {
                    hook(may_await).await;
                }
            }
            outcome
        })
    }

    /// Whether the transaction has ended. An action that outlives it may still have it listed.
    pub(crate) fn has_ended(&self) -> bool {
        lock(&self.writes).has_ended()
    }
}
