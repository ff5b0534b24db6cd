//! What ties durable undo actions to the transaction whose commit cancels them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use uuid::Uuid;

use super::sql::Statement;
use crate::context::transactional::UndoRecord;

/// Gives the statement that cancels these durable undos when its transaction commits, if there are any.
pub(crate) type CancelUndos = fn(&[Arc<dyn UndoRecord>]) -> Option<Statement>;

/// A transaction whose commit cancels the durable undo actions that were written during it.
pub(crate) struct Operation {
    pub(crate) id: u128,
    pub(super) cancel_undos: CancelUndos,
    undos: AtomicU32,
}

impl Operation {
    /// The operation of a transaction that is about to begin, or why it can have none.
    pub(super) fn new(
        is_decisive: bool,
        is_read_only: bool,
        cancel_undos: Option<CancelUndos>,
    ) -> Result<Self, &'static str> {
        match cancel_undos {
            _ if !is_decisive => Err("the open transaction is not the outermost run's first"),
            _ if is_read_only => Err("the open transaction is read-only"),
            None => Err("`Jobs` was not yet in the context when the transaction began"),
            Some(cancel_undos) => Ok(Self {
                id: Uuid::now_v7().as_u128(),
                cancel_undos,
                undos: AtomicU32::new(0),
            }),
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
