//! Open transactions, as the core sees them: things that give each attempt a savepoint.

#![cfg_attr(not(feature = "__sqlx"), allow(dead_code))]

pub(crate) mod drivers;
mod guard;
pub(crate) mod journal;
mod loan;
#[cfg(feature = "__sqlx")]
pub(crate) mod pooled;
mod rerun;
mod state;
mod writes;

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::Flow;
use crate::RunContext;
use crate::ending::cause::Cause;
use crate::support::waiting::lock;
use futures_util::future::BoxFuture;
pub(crate) use guard::TransactionGuard;
pub(crate) use loan::Loans;
pub(crate) use rerun::{AwaitedKey, Reruns};
pub(crate) use state::TransactionState;
pub(crate) use writes::TrackedWrite;

/// A driver's open transaction. Dropped, it rolls back. A level is a count of open savepoints.
pub(crate) trait Connection: Any + Send + Sync {
    /// Whether the driver's futures are always ready, so that a sync run can use it.
    fn is_blocking(&self) -> bool;

    fn level(&self) -> usize;

    /// Whether this transaction may write now, and no other can until this one ends.
    fn is_only_writer(&self) -> bool;

    /// Opens a savepoint. One that is not writable refuses writes until it is closed.
    fn open_savepoint(&mut self, is_writable: bool) -> BoxFuture<'_, Flow>;

    /// Closes the savepoints above `level`, and keeps their writes. If it fails they stay open.
    fn release_to(&mut self, level: usize) -> BoxFuture<'_, Flow>;

    /// [`release_to`](Self::release_to) with no wait. If that fails, the transaction is doomed.
    fn keep_to(&mut self, level: usize);

    /// Takes back the writes of the savepoints above `level`, before any later statement.
    fn roll_back_to(&mut self, level: usize);
}

pub(crate) struct OpenTransaction {
    pub(crate) state: Arc<TransactionState>,
    /// This is `None` in a concurrent step, and while an action has the connection.
    pub(crate) connection: Option<Box<dyn Connection>>,
    /// In an action's context, this is where the connection comes from.
    loan: Option<Arc<loan::Loan>>,
    /// Whether `cx.postgres()` or its like has given out the connection in this context.
    was_used: bool,
    pub(crate) entry: EnteredBy,
    /// The depth of the run that began the transaction.
    pub(crate) owner: u16,
}

/// The innermost layer that entered a transaction.
#[derive(Clone, Copy)]
pub(crate) struct EnteredBy {
    /// A number that is higher for a layer that entered later.
    pub(crate) rank: u32,
    /// The depth of the layer's run.
    pub(crate) depth: u16,
}

/// The open transactions, in the order begun.
#[derive(Default)]
pub(crate) struct Transactions(pub(crate) Vec<OpenTransaction>);

/// How many savepoints each open transaction had at one moment; `None` for one that was out of
/// reach.
#[derive(Default)]
pub(crate) struct SavepointDepths(Vec<Option<usize>>);

impl SavepointDepths {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.iter().all(Option::is_none)
    }
}

impl Transactions {
    pub(crate) fn clear(&mut self) {
        self.0.clear();
    }

    /// Dooms the transactions that a layer of the run at this depth entered last.
    pub(crate) fn doom_entered_at(&self, depth: u16, why: &'static str) {
        let entered = self.0.iter().filter(|open| open.entry.depth == depth);
        entered.for_each(|open| open.state.doom(why));
    }

    /// The same transactions without their connections.
    pub(crate) fn stand_ins(&self) -> Self {
        let stand_in = |open: &OpenTransaction| OpenTransaction {
            state: Arc::clone(&open.state),
            connection: None,
            loan: None,
            was_used: false,
            ..*open
        };
        Self(self.0.iter().map(stand_in).collect())
    }

    fn find(&mut self, state: &Arc<TransactionState>) -> Option<&mut OpenTransaction> {
        self.0
            .iter_mut()
            .find(|open| Arc::ptr_eq(&open.state, state))
    }

    /// How many savepoints each transaction has now. A sync run, which may not await, cannot reach
    /// those of an async driver.
    pub(crate) fn depths(&self, may_await: bool) -> SavepointDepths {
        let level = |open: &OpenTransaction| {
            let (level, is_blocking) = match (&open.connection, &open.loan) {
                (Some(own), _) => (own.level(), own.is_blocking()),
                (None, Some(loan)) if !open.state.has_ended() => (loan.level, loan.is_blocking),
                (None, _) => return None,
            };
            (may_await || is_blocking).then_some(level)
        };
        SavepointDepths(self.0.iter().map(level).collect())
    }

    fn each(
        &mut self,
        levels: &SavepointDepths,
    ) -> impl Iterator<Item = (&mut OpenTransaction, usize)> {
        let pairs = self.0.iter_mut().zip(&levels.0);
        pairs.filter_map(|(open, level)| Some((open, (*level)?)))
    }

    /// Opens a savepoint in each transaction that `levels` covers. `read_only` is the source of the
    /// one, if any, that is to refuse writes.
    pub(crate) fn open_savepoints<'a>(
        &'a mut self,
        levels: &'a SavepointDepths,
        read_only: Option<usize>,
    ) -> BoxFuture<'a, Flow> {
        Box::pin(async move {
            for (open, _) in self.each(levels) {
                open.state.check()?;
                let is_writable = read_only != Some(open.state.source);
                if let Some(connection) = open.connection() {
                    connection.open_savepoint(is_writable).await?;
                }
            }
            Ok(())
        })
    }

    pub(crate) async fn release(&mut self, levels: &SavepointDepths) -> Flow {
        for (open, level) in self.each(levels) {
            open.state.check()?;
            if let Some(connection) = &mut open.connection {
                connection.release_to(level).await?;
            }
            lock(&open.state.writes).close_to(level, true);
        }
        Ok(())
    }

    pub(crate) fn keep(&mut self, levels: &SavepointDepths) {
        for (open, level) in self.each(levels) {
            open.connection
                .iter_mut()
                .for_each(|connection| connection.keep_to(level));
            lock(&open.state.writes).close_to(level, true);
        }
    }

    pub(crate) fn roll_back(&mut self, levels: &SavepointDepths) {
        for (open, level) in self.each(levels) {
            lock(&open.state.writes).close_to(level, false);
            match &mut open.connection {
                Some(connection) => connection.roll_back_to(level),
                // An action that has not taken the connection has opened no savepoint.
                None if open.loan.is_some() => {}

                None => open.state.has_missed_rollback.store(true, Relaxed),
            }
        }
    }

    pub(crate) fn note_busy(&self) {
        self.0.iter().for_each(|open| open.state.note_busy());
    }

    /// The transaction in which this error is a conflict.
    pub(crate) fn in_conflict(&self, error: &Cause) -> Option<&OpenTransaction> {
        let conflicts = self.0.iter().filter(|open| (open.state.is_conflict)(error));
        conflicts.max_by_key(|open| open.entry.rank)
    }
}

impl RunContext {
    #[inline]
    pub(crate) fn has_transactions(&self) -> bool {
        self.scope
            .as_ref()
            .is_some_and(|scope| !scope.transactions.0.is_empty())
    }

    pub(crate) fn transactions(&mut self) -> &mut Transactions {
        &mut self.scope_mut().transactions
    }
}
