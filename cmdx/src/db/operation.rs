//! What ties durable undo actions to the transaction whose commit cancels them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use futures_util::future::BoxFuture;
use uuid::Uuid;

use super::driver::{Connection, Driver};
use crate::context::transactional::Cancellations;
use crate::{Flow, Halt};

/// Cancels durable undos in a transaction that is about to commit, or fails if a worker has come first.
pub(crate) type CancelUndos =
    for<'a> fn(&'a dyn Driver, &'a mut dyn Connection, Cancellations) -> BoxFuture<'a, Flow>;

/// A transaction whose commit cancels the durable undo actions that were written for it.
pub(crate) struct Operation {
    pub(crate) id: u128,
    pub(super) cancel_undos: CancelUndos,
    /// How many transactions are open on its behalf.
    open: AtomicU32,
}

impl Operation {
    /// The operation of a transaction that is about to begin, or why it can have none.
    pub(super) fn new(
        is_decisive: bool,
        is_read_only: bool,
        cancel_undos: Option<CancelUndos>,
    ) -> Result<Arc<Self>, &'static str> {
        match cancel_undos {
            _ if !is_decisive => Err("the open transaction is not the outermost run's first"),
            _ if is_read_only => Err("the open transaction is read-only"),
            None => Err("`Jobs` was not yet in the context when the transaction began"),
            Some(cancel_undos) => Ok(Arc::new(Self {
                id: Uuid::now_v7().as_u128(),
                cancel_undos,
                open: AtomicU32::new(0),
            })),
        }
    }

    /// The number that shows an operation's transaction to be open.
    pub(crate) fn mark(id: u128) -> i64 {
        id as i64 & i64::MAX
    }

    /// Counts an open transaction until the result is dropped.
    pub(super) fn count_open(self: &Arc<Self>) -> Counted {
        self.open.fetch_add(1, Relaxed);
        Counted(Arc::clone(self))
    }

    /// Whether it has a transaction open, which on SQLite keeps every other connection from writing.
    pub(crate) fn is_in_transaction(&self) -> bool {
        self.open.load(Relaxed) > 0
    }
}

/// See [`Operation::count_open`].
pub(super) struct Counted(Arc<Operation>);

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.open.fetch_sub(1, Relaxed);
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Expired(&'static str);

/// The failure of an operation that may no longer commit, for this reason. It has a cause, so that a job is retried.
pub(crate) fn expired(why: &'static str) -> Halt {
    crate::__halt!(Failed "The operation expired before it could commit", code: "expired", cause: Expired(why))
}
