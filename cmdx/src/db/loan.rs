//! Lending the connections of open transactions to an action that is a task.
//!
//! A connection is on offer only while the action is being polled, and the action takes it when it
//! first needs it. So an action that never touches the database holds nothing up, and can go on after
//! the transaction has rolled back.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use super::{Connection, OpenTransaction, TrackedWrite, TransactionState, Transactions};
use crate::support::waiting::lock;

/// The offer of one transaction's connection.
pub(crate) struct Loan {
    state: Arc<TransactionState>,
    offered: Mutex<Option<Box<dyn Connection>>>,
    is_taken: AtomicBool,
    /// How many savepoints were open when the action started.
    pub(crate) level: usize,
    pub(crate) is_blocking: bool,
}

/// The lender's side of one action's loans.
#[derive(Default)]
pub(crate) struct Loans(Vec<Arc<Loan>>);

impl Loans {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether the action holds a connection.
    pub(crate) fn is_any_taken(&self) -> bool {
        self.0.iter().any(|loan| loan.is_taken.load(Relaxed))
    }

    /// Dooms the transactions whose connections the action holds, before it is cancelled.
    pub(crate) fn doom_taken(&self) {
        for loan in self.0.iter().filter(|loan| loan.is_taken.load(Relaxed)) {
            loan.state.note_busy();
            loan.state
                .doom("an undo was cancelled while it held the connection");
        }
    }
}

impl OpenTransaction {
    /// The connection, which is taken now if it is on offer.
    pub(crate) fn connection(&mut self) -> Option<&mut Box<dyn Connection>> {
        if let (None, Some(loan)) = (&self.connection, &self.loan) {
            self.connection = lock(&loan.offered).take();
            loan.is_taken.fetch_or(self.connection.is_some(), Relaxed);
        }
        self.connection.as_mut()
    }
}

impl Transactions {
    /// The same transactions for an action's context, with the loans to [offer](Self::offer) it.
    pub(crate) fn lend(&mut self) -> (Self, Loans) {
        let (mut lent, mut loans) = (self.stand_ins(), Loans::default());
        for (own, lent) in self.0.iter_mut().zip(&mut lent.0) {
            lent.loan = own.connection().map(|connection| {
                Arc::new(Loan {
                    state: Arc::clone(&lent.state),
                    offered: Mutex::new(None),
                    is_taken: AtomicBool::new(false),
                    level: connection.level(),
                    is_blocking: connection.is_blocking(),
                })
            });
            loans.0.extend(lent.loan.clone());
        }
        (lent, loans)
    }

    /// Calls `action` with the connections on offer. It must not panic.
    pub(crate) fn offer<R>(&mut self, loans: &Loans, action: impl FnOnce() -> R) -> R {
        for loan in &loans.0 {
            if let Some(own) = self.find(&loan.state) {
                // After a rollback to an earlier savepoint, the action's idea of the levels is wrong.
                *lock(&loan.offered) = own.connection.take_if(|own| own.level() == loan.level);
            }
        }
        let output = action();
        for loan in &loans.0 {
            if let (Some(connection), Some(own)) =
                (lock(&loan.offered).take(), self.find(&loan.state))
            {
                own.connection = Some(connection);
            }
        }
        output
    }

    /// Takes back the connections that an action took, and gives what it wrote through them. A
    /// connection whose transaction has ended meanwhile is dropped, and so rolls back.
    pub(crate) fn reclaim(&mut self, lent: Self) -> Vec<TrackedWrite> {
        let mut writes = Vec::new();
        for lent in lent.0 {
            let Some(connection) = lent.connection else {
                continue;
            };
            if lent.was_used {
                writes.push(lent.state.track_write(connection.level()));
            }
            if let Some(own) = self.find(&lent.state) {
                own.connection = Some(connection);
                own.was_used |= lent.was_used;
                if own.state.has_missed_rollback.load(Relaxed) {
                    own.state
                        .doom("a run was abandoned while an action had the connection");
                }
            }
        }
        writes
    }
}
