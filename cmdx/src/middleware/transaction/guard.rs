//! One layer's part in the open transactions, for any driver.

use std::any::{Any, TypeId};
use std::mem;
use std::sync::Arc;

use super::Transaction;
use crate::context::transactions::{
    Connection, EnteredBy, OpenTransaction, SavepointDepths, TransactionState,
};
use crate::middleware::setting::require;
use crate::{Flow, RunContext, Status, TimedOut};

const NOT_OPEN: &str = "no transaction is open on this database: add `register!(middleware, \
                        Transaction);` to the task or its stack";
const NOT_SHARED: &str = "an open transaction cannot be shared with concurrent steps: run this step \
                          on its own, or before the transaction begins";

/// Savepoints in the transactions that were open, and perhaps one transaction of its own. Dropped,
/// it rolls back whatever it has not finished.
pub(super) struct TransactionGuard<'a> {
    pub(super) cx: &'a mut RunContext,
    savepoints: SavepointDepths,
    /// The transaction that this layer entered or began.
    own: Option<Arc<TransactionState>>,
    /// For one that was already open, the layer that had entered it last.
    outer_entry: Option<EnteredBy>,
}

impl<'a> TransactionGuard<'a> {
    /// Opens the savepoints. Unless it [is nested](Self::is_nested), [`begun`](Self::begun) follows.
    pub(super) async fn enter(
        layer: &Transaction,
        cx: &'a mut RunContext,
        source: usize,
        may_await: bool,
    ) -> Flow<Self> {
        let (entry, savepoints) = (next_entry(cx), cx.transactions().depths(may_await));
        let (mut own, mut outer_entry) = (None, None);
        if let Some(slot) = cx
            .transactions()
            .0
            .iter_mut()
            .find(|slot| slot.state.source == source)
        {
            slot.connection.as_ref().ok_or(NOT_SHARED)?;
            let is_strict_enough = layer
                .isolation
                .is_none_or(|level| level as u8 <= slot.state.isolation);
            require(
                is_strict_enough,
                "isolation",
                "no stricter than the open transaction's",
            )?;
            (own, outer_entry) = (
                Some(Arc::clone(&slot.state)),
                Some(mem::replace(&mut slot.entry, entry)),
            );
        }
        let level = Self {
            cx,
            savepoints,
            own,
            outer_entry,
        };
        if !level.savepoints.is_empty() {
            let read_only = layer.is_read_only.then_some(source);
            level
                .cx
                .transactions()
                .open_savepoints(&level.savepoints, read_only)
                .await?;
        }
        Ok(level)
    }

    pub(super) fn is_nested(&self) -> bool {
        self.outer_entry.is_some()
    }

    pub(super) fn begun(&mut self, state: Arc<TransactionState>, connection: impl Connection) {
        let (entry, connection) = (next_entry(self.cx), Some(Box::new(connection) as _));
        self.own = Some(Arc::clone(&state));
        self.cx.transactions().0.push(OpenTransaction {
            state,
            connection,
            entry,
            owner: entry.depth,
        });
    }

    #[cfg(any(feature = "sqlite", feature = "postgres"))]
    pub(super) fn state(&self) -> Option<&Arc<TransactionState>> {
        self.own.as_ref()
    }

    /// Takes the transaction that this layer began out of the context.
    pub(super) fn take_own(&mut self) -> Option<Box<dyn Connection>> {
        let own = self.own.as_ref().filter(|_| self.outer_entry.is_none())?;
        let slots = &mut self.cx.transactions().0;
        let index = slots
            .iter()
            .position(|slot| Arc::ptr_eq(&slot.state, own))?;
        slots.remove(index).connection
    }

    /// Keeps the writes of a layer that is nested.
    pub(super) async fn release(&mut self) -> Flow {
        self.cx.transactions().release(&self.savepoints).await?;
        self.savepoints = SavepointDepths::default();
        Ok(())
    }

    /// Before the commit of its own transaction.
    pub(super) fn check(&self) -> Flow {
        let injected = self
            .cx
            .pass_point(format_args!("at the commit of {}", self.cx.task_name()));
        injected.map_err(|failure| failure.to_string())?;
        self.own.as_ref().map_or(Ok(()), |state| state.check())
    }

    /// Whether its own commit is the whole operation's. The transaction must have been taken.
    pub(super) fn is_decisive(&self) -> bool {
        !self.cx.is_nested() && !self.cx.has_transactions()
    }

    /// After the commit of its own transaction.
    pub(super) fn committed(&mut self) {
        let savepoints = mem::take(&mut self.savepoints);
        self.cx.transactions().keep(&savepoints);
        if self.is_decisive() {
            self.cx.commit();
        }
    }

    /// Notes whether the run may have left a statement running.
    #[cfg_attr(not(any(feature = "sqlite", feature = "postgres")), expect(dead_code))]
    pub(super) fn note_failure(&mut self) {
        let report = self.cx.report().or(self.cx.unsettled_report());
        if report.is_some_and(|report| report.downcast_ref::<TimedOut>().is_some()) {
            self.cx.transactions().note_busy();
        }
    }
}

impl Drop for TransactionGuard<'_> {
    fn drop(&mut self) {
        drop(self.take_own());
        let transactions = self.cx.transactions();
        transactions.roll_back(&self.savepoints);
        if let (Some(own), Some(entry)) = (&self.own, self.outer_entry) {
            let slots = transactions.0.iter_mut();
            slots
                .filter(|slot| Arc::ptr_eq(&slot.state, own))
                .for_each(|slot| slot.entry = entry);
        }
    }
}

/// Whether the run's writes are to stand.
pub(super) fn ends_well(flow: &Flow<Status>) -> bool {
    matches!(flow, Ok(Status::Success | Status::Skipped))
}

fn next_entry(cx: &mut RunContext) -> EnteredBy {
    let last = cx.transactions().0.iter().map(|slot| slot.entry.rank).max();
    EnteredBy {
        rank: last.map_or(0, |rank| rank + 1),
        depth: cx.depth(),
    }
}

/// The transaction of this driver that a layer entered last.
pub(super) fn open<C: Connection>(cx: &mut RunContext) -> Flow<&mut C> {
    let slots = cx
        .transactions()
        .0
        .iter_mut()
        .filter(|slot| slot.state.driver == TypeId::of::<C>());
    let slot = slots.max_by_key(|slot| slot.entry.rank).ok_or(NOT_OPEN)?;
    slot.state.check()?;
    let connection: &mut dyn Any = slot.connection.as_deref_mut().ok_or(NOT_SHARED)?;
    Ok(connection.downcast_mut().ok_or(NOT_OPEN)?)
}

/// [`TransactionGuard::take_own`]'s answer, as its driver's type.
pub(super) fn downcast<C: Connection>(connection: Option<Box<dyn Connection>>) -> Flow<Box<C>> {
    let lost = "the transaction's connection is with an action that is still running";
    let connection: Box<dyn Any> = connection.ok_or(lost)?;
    Ok(connection.downcast().or(Err(lost))?)
}

#[cfg(any(feature = "sqlite", feature = "rusqlite"))]
pub(super) const SERIALIZABLE: u8 = super::Isolation::Serializable as u8;
#[cfg(any(feature = "sqlite", feature = "rusqlite"))]
pub(super) const ENDED: &str = "the database has rolled it back";
pub(super) const IN_DOUBT: &str =
    "a savepoint could not be opened or closed, so it is unknown which writes remain";

impl RunContext {
    /// The transaction that a layer entered last, of any driver.
    pub(crate) fn innermost_transaction(&mut self) -> Flow<&OpenTransaction> {
        Ok(self
            .transactions()
            .0
            .iter()
            .max_by_key(|slot| slot.entry.rank)
            .ok_or(NOT_OPEN)?)
    }
}
