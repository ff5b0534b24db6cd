//! What everyone who holds an open transaction knows of it.

use std::any::{Any, TypeId};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use super::Connection;
use super::journal::Operation;
use super::writes::{TrackedWrite, Writes};
use crate::Flow;
use crate::context::keys::Key;
use crate::ending::cause::Cause;
use crate::support::waiting::lock;

/// The state of one transaction, shared by every context that has it open.
pub(crate) struct TransactionState {
    /// The type of the [`Connection`].
    pub(crate) driver: TypeId,
    /// An address that identifies the pool, and is the same for all its clones.
    pub(crate) source: usize,
    /// The pool or shared connection, for a statement that runs after the transaction has ended.
    pub(crate) pool: Box<dyn Any + Send + Sync>,
    /// Whether an error can only be cured by running the whole transaction again.
    pub(crate) is_conflict: fn(&Cause) -> bool,
    pub(crate) isolation: u8,
    /// What ties durable undo actions to it, or why it can have none. Only sqlx's drivers set this.
    pub(crate) operation: OnceLock<Result<Operation, &'static str>>,
    doom: OnceLock<&'static str>,
    /// A statement may have been left running, so a rollback could take long.
    may_be_busy: AtomicBool,
    /// A rollback was due while an action had the connection. That dooms the transaction once it is
    /// back, and no sooner, or the action would fail after it has had its effect.
    pub(crate) has_missed_rollback: AtomicBool,
    /// The delay before the transaction runs again, if a retry policy has asked for that.
    rerun: Mutex<Option<Duration>>,
    /// The key to wait for, and for how long, before the transaction begins again.
    pub(crate) awaited_key: Mutex<Option<(Key, Duration)>>,
    pub(crate) writes: Mutex<Writes>,
    /// How many times the transaction has been run again.
    pub(crate) reruns: u32,
}

impl TransactionState {
    pub(crate) fn new<C: Connection>(
        source: usize,
        pool: impl Any + Send + Sync,
        isolation: u8,
        is_conflict: fn(&Cause) -> bool,
        reruns: u32,
    ) -> Arc<Self> {
        Arc::new(Self {
            driver: TypeId::of::<C>(),
            source,
            pool: Box::new(pool),
            is_conflict,
            isolation,
            operation: OnceLock::new(),
            doom: OnceLock::new(),
            may_be_busy: AtomicBool::new(false),
            has_missed_rollback: AtomicBool::new(false),
            rerun: Mutex::new(None),
            awaited_key: Mutex::default(),
            writes: Mutex::default(),
            reruns,
        })
    }

    pub(crate) fn may_be_busy(&self) -> bool {
        self.may_be_busy.load(Relaxed)
    }

    /// Keeps the transaction from committing, and makes `cx.postgres()` and its like refuse.
    pub(crate) fn doom(&self, why: &'static str) {
        let _ = self.doom.set(why);
    }

    pub(crate) fn check(&self) -> Flow {
        match self.doom.get() {
            Some(why) => Err(format!("the transaction cannot go on: {why}").into()),
            None => Ok(()),
        }
    }

    pub(crate) fn set_rerun(&self, rerun: Option<Duration>) -> Option<Duration> {
        std::mem::replace(&mut lock(&self.rerun), rerun)
    }

    /// Starts to track a write that is inside this many savepoints.
    pub(crate) fn track_write(&self, level: usize) -> TrackedWrite {
        lock(&self.writes).track(level)
    }

    /// Whether the transaction has ended. An action that outlives it may still have it listed.
    pub(crate) fn has_ended(&self) -> bool {
        lock(&self.writes).has_ended()
    }

    pub(crate) fn note_busy(&self) {
        self.may_be_busy.store(true, Relaxed);
    }
}
