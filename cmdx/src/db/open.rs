//! The transactions that one context has open, and reaching their connections.

use std::any::Any;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use super::driver::{Connection, Driver};
use super::operation::{Counted, Operation};
use super::saga::SagaState;
use super::sql::{Columns, Statement};
use super::state::TransactionState;
use crate::actions::ActionId;
use crate::context::transactional::TrackedWrite;
use crate::support::waiting::lock;
use crate::{Flow, RunContext};

const NOT_OPEN: &str = "no transaction is open on this database: add `register!(middleware, \
                        Transaction);` to the task or its stack";
const NOT_BEGUN: &str = "the saga's transaction is not open: call `cx.begin_transaction().await?` first, in the task \
                         that has the `Saga`, or give this step a `Transaction` of its own";
const ENDED_FIRST: &str = "the transaction in which this action started has been rolled back";
pub(super) const NOT_SHARED: &str = "an open transaction cannot be shared with concurrent steps: run \
                                     this step on its own, or before the transaction begins";

/// One context's view of an open transaction.
pub(crate) struct OpenTransaction {
    pub(crate) state: Arc<TransactionState>,
    /// This is `None` in a concurrent step, and while an action has the connection.
    pub(super) connection: Option<Box<dyn Connection>>,
    /// In an action's context, this is where the connection comes from.
    pub(super) offer: Option<Arc<Offer>>,
    /// Whether the connection has been used in this context.
    pub(super) was_used: bool,
    /// How often the run has used the connection inside each number of savepoints, apart from what has been
    /// rolled back.
    pub(super) uses: Vec<u64>,
    pub(super) entry: EnteredBy,
    /// When the run began it, if it is a saga's and this is that run's view.
    pub(super) begun_at: Option<ActionId>,
    /// This is set in the view of the run that began a transaction for an operation.
    pub(super) _counted: Option<Counted>,
}

/// The innermost layer that entered a transaction.
#[derive(Clone, Copy)]
pub(super) struct EnteredBy {
    /// A number that is higher for a layer that entered later.
    pub(super) rank: u32,
    /// The depth of the layer's run.
    pub(super) depth: u16,
}

impl EnteredBy {
    /// For a layer of this run that enters a transaction now.
    pub(super) fn next(cx: &mut RunContext) -> Self {
        let last = Transactions::of(cx)
            .iter()
            .map(|open| open.entry.rank)
            .max();
        Self {
            rank: last.map_or(0, |rank| rank + 1),
            depth: cx.depth(),
        }
    }
}

/// The offer of one transaction's connection to an action.
pub(super) struct Offer {
    pub(super) state: Arc<TransactionState>,
    pub(super) connection: Mutex<Option<Box<dyn Connection>>>,
    pub(super) is_taken: AtomicBool,
    /// How many savepoints were open when the action started.
    pub(super) level: usize,
}

impl OpenTransaction {
    /// The transaction that a layer entered last, of any driver.
    pub(crate) fn innermost(cx: &mut RunContext) -> Flow<&mut Self> {
        Self::last_entered(cx, |_| true)
    }

    /// The transaction that was begun first, if any is open.
    pub(crate) fn outermost(cx: &mut RunContext) -> Option<&mut Self> {
        Transactions::of(cx).first_mut()
    }

    /// The connection of the transaction on a `D` that a layer entered last, as the driver's type.
    pub(super) fn connection_of<D: Driver, C: Connection>(cx: &mut RunContext) -> Flow<&mut C> {
        let fits = |driver: &dyn Driver| (driver as &dyn Any).is::<D>();
        let state = Arc::clone(&Self::last_entered(cx, fits)?.state);
        cx.note_read(std::any::type_name::<D>(), state.origin, &*state.driver);
        let open = Self::last_entered(cx, fits)?;
        Ok((open.use_connection()? as &mut dyn Any)
            .downcast_mut()
            .ok_or(NOT_OPEN)?)
    }

    fn last_entered(cx: &mut RunContext, fits: fn(&dyn Driver) -> bool) -> Flow<&mut Self> {
        let has_none = !Transactions::of(cx)
            .iter()
            .any(|open| fits(&*open.state.driver));
        if has_none && SagaState::of(cx).is_some_and(|saga| fits(&*saga.state().driver)) {
            return Err(NOT_BEGUN.into());
        }
        let all = Transactions::of(cx)
            .iter_mut()
            .filter(|open| fits(&*open.state.driver));
        Ok(all.max_by_key(|open| open.entry.rank).ok_or(NOT_OPEN)?)
    }

    /// The connection, which is taken now if it is on offer.
    pub(super) fn connection(&mut self) -> Option<&mut dyn Connection> {
        if let (None, Some(offer)) = (&self.connection, &self.offer) {
            self.connection = lock(&offer.connection).take();
            offer.is_taken.fetch_or(self.connection.is_some(), Relaxed);
        }
        self.connection.as_deref_mut()
    }

    /// The connection, for statements that are part of the run.
    pub(crate) fn use_connection(&mut self) -> Flow<&mut dyn Connection> {
        let level = self.bookkeeping_connection()?.level();
        self.uses.resize(self.uses.len().max(level + 1), 0);
        self.uses[level] += 1;
        self.bookkeeping_connection()
    }

    /// The connection, for a built-in's own statements that leave nothing behind if the run fails.
    pub(crate) fn bookkeeping_connection(&mut self) -> Flow<&mut dyn Connection> {
        self.state.health.check()?;
        let refusal = if self.offer.is_some() {
            ENDED_FIRST
        } else {
            NOT_SHARED
        };
        self.was_used |= self.connection().is_some();
        Ok(self.connection().ok_or(refusal)?)
    }

    /// How often the run has used the connection, apart from what has been rolled back.
    pub(super) fn use_count(&self) -> u64 {
        self.uses.iter().sum()
    }

    /// Runs a statement in the transaction.
    pub(crate) async fn query(&mut self, statement: Statement) -> Flow<Vec<Columns>> {
        Ok(self.use_connection()?.query(statement).await?)
    }

    /// Notes that the savepoints above `level` were closed, and whether their writes were kept.
    pub(super) fn note_closed(&mut self, level: usize, are_kept: bool) {
        lock(&self.state.writes).close_to(level, are_kept);
        if self.uses.len() > level {
            let above: u64 = self.uses.drain(level + 1..).sum();
            self.uses[level] += if are_kept { above } else { 0 };
        }
    }

    /// See [`Connection::is_only_writer`].
    pub(crate) fn is_only_writer(&self) -> bool {
        self.connection
            .as_ref()
            .is_some_and(|own| own.is_only_writer())
    }

    /// Whether the layer that entered it last belongs to the run at this depth, so that a failure of
    /// that run rolls its writes back.
    pub(crate) fn is_entered_at(&self, depth: u16) -> bool {
        self.entry.depth == depth
    }

    /// Starts to track what the run at this depth has just written, unless the commit is that run's own
    /// point of no return.
    pub(crate) fn track_early_write(&self, depth: u16) -> Option<TrackedWrite> {
        let is_final = self.state.is_decisive && self.state.owner == depth;
        let level = self.connection.as_ref().filter(|_| !is_final)?.level();
        Some(lock(&self.state.writes).track(level))
    }
}

/// The open transactions of one context, in the order begun. There is at least one.
pub(super) struct Transactions(pub(super) Vec<OpenTransaction>);

impl Transactions {
    pub(super) fn of(cx: &mut RunContext) -> &mut [OpenTransaction] {
        match cx.has_transactions() {
            true => Self::behind(cx.transactions_mut().0.as_deref_mut().map(|open| open as _)),
            false => &mut [],
        }
    }

    /// Begins a transaction, and adds it to the context's.
    pub(super) async fn begin(
        cx: &mut RunContext,
        state: Arc<TransactionState>,
        entry: EnteredBy,
        begun_at: Option<ActionId>,
    ) -> Flow {
        let mark = state
            .operation
            .as_ref()
            .ok()
            .map(|operation| Operation::mark(operation.id));
        let connection = state
            .driver
            .begin(state.settings, mark, Arc::clone(&state.health))
            .await?;
        let deciding = SagaState::of(cx).map_or_else(|| Arc::clone(&state), |saga| saga.state());
        let open = OpenTransaction {
            _counted: deciding.operation.as_ref().ok().map(Operation::count_open),
            state,
            connection: Some(connection),
            offer: None,
            was_used: false,
            uses: Vec::new(),
            entry,
            begun_at,
        };
        Self::edit(cx, |all| all.push(open));
        Ok(())
    }

    /// Changes the context's list of transactions, which it has only while that is not empty.
    pub(super) fn edit<R>(
        cx: &mut RunContext,
        edit: impl FnOnce(&mut Vec<OpenTransaction>) -> R,
    ) -> R {
        let slot = &mut cx.transactions_mut().0;
        let own = slot
            .take()
            .and_then(|open| (open as Box<dyn Any>).downcast().ok());
        let mut own = own.unwrap_or_else(|| Box::new(Self(Vec::new())));
        let output = edit(&mut own.0);
        *slot = (!own.0.is_empty()).then_some(own as _);
        output
    }

    /// The transactions behind the interface that the core has of them.
    pub(super) fn behind(erased: Option<&mut dyn Any>) -> &mut [OpenTransaction] {
        let own = erased.and_then(|erased| erased.downcast_mut::<Self>());
        own.map_or(&mut [], |own| &mut own.0)
    }
}

/// The one among these transactions that has this state.
pub(super) fn find<'a>(
    all: &'a mut [OpenTransaction],
    state: &Arc<TransactionState>,
) -> Option<&'a mut OpenTransaction> {
    all.iter_mut().find(|open| Arc::ptr_eq(&open.state, state))
}
