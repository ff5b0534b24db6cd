//! What a transaction needs to know of undo actions that are also on disk, as jobs.

#![cfg_attr(not(feature = "__queue"), allow(dead_code))]

use std::any::Any;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use uuid::Uuid;

use crate::{Flow, RunContext};
use futures_util::future::BoxFuture;

/// Tells whether a context holds `Jobs`, a type that the core cannot name. `Jobs::open` sets it.
pub(crate) static HAS_JOBS: OnceLock<fn(&RunContext) -> bool> = OnceLock::new();

/// The place where durable undo actions are written.
pub(crate) trait Journal: Send + Sync {
    /// Writes markers for these jobs through a driver's connection, so that its commit cancels them.
    fn mark<'a>(
        &'a self,
        connection: &'a mut (dyn Any + Send),
        jobs: Vec<&'a str>,
    ) -> BoxFuture<'a, Flow>;

    /// Starts to delete a job at once. The future only waits for that.
    fn delete(self: Arc<Self>, job: &str) -> BoxFuture<'static, Flow>;
}

/// The job that stands for a durable undo action.
#[derive(Clone)]
pub(crate) struct UndoJob {
    pub(crate) id: String,
    pub(crate) journal: Arc<dyn Journal>,
}

/// A transaction whose commit cancels the durable undo actions that were written during it.
pub(crate) struct Operation {
    pub(crate) id: u128,
    undos: AtomicU32,
}

impl Operation {
    /// The operation of a transaction that `cx` is about to begin, or why it can have none.
    pub(crate) fn begin(cx: &RunContext, is_read_only: bool) -> Result<Self, &'static str> {
        if cx.position.is_nested || cx.has_transactions() {
            Err("the open transaction is not the outermost run's first")
        } else if is_read_only {
            Err("the open transaction is read-only")
        } else if HAS_JOBS.get().is_none_or(|has_jobs| !has_jobs(cx)) {
            Err("`Jobs` was not yet in the context when the transaction began")
        } else {
            Ok(Self {
                id: Uuid::now_v7().as_u128(),
                undos: AtomicU32::new(0),
            })
        }
    }

    /// The number of the lock that shows an operation's transaction to be open.
    pub(crate) fn lock(id: u128) -> i64 {
        id as i64 & i64::MAX
    }

    /// The place of the next undo among this operation's.
    pub(crate) fn next_undo(&self) -> u32 {
        self.undos.fetch_add(1, Relaxed)
    }
}
