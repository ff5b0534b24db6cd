//! One layer's part in the open transactions, for any driver.

use std::any::{Any, TypeId};
use std::mem;
use std::sync::Arc;

use super::journal::UndoJob;
use super::{
    Connection, EnteredBy, OpenTransaction, SavepointDepths, TrackedWrite, TransactionState,
};
use crate::context::actions::{CommitOutcome, commit_in_background};
use crate::context::deadline::Limited;
use crate::support::waiting::lock;
use crate::{Flow, RunContext, TimedOut};
use futures_util::future::BoxFuture;

const NOT_OPEN: &str = "no transaction is open on this database: add `register!(middleware, \
                        Transaction);` to the task or its stack";
const ENDED_FIRST: &str = "the transaction in which this action started has been rolled back";
const NOT_SHARED: &str = "an open transaction cannot be shared with concurrent steps: run this step \
                          on its own, or before the transaction begins";

/// What one `Transaction` layer holds: a savepoint in each transaction that was open, and perhaps a
/// transaction of its own. When it is dropped, it rolls back whatever has not been finished.
pub(crate) struct TransactionGuard<'a> {
    pub(crate) cx: &'a mut RunContext,
    savepoints: SavepointDepths,
    /// The transaction that this layer entered or began.
    own: Option<Arc<TransactionState>>,
    /// If the transaction was already open, this is the layer that had entered it last.
    outer_entry: Option<EnteredBy>,
}

impl<'a> TransactionGuard<'a> {
    /// Opens a savepoint in each open transaction. If one of those is on this `source`, and `admit`
    /// accepts it, the layer is nested in it. Otherwise the layer may [begin](Self::begun) its own.
    pub(crate) async fn enter(
        cx: &'a mut RunContext,
        source: usize,
        is_read_only: bool,
        may_await: bool,
        admit: impl FnOnce(&TransactionState) -> Flow,
    ) -> Flow<Self> {
        let (entry, savepoints) = (next_entry(cx), cx.transactions().depths(may_await));
        let (mut own, mut outer_entry) = (None, None);
        if let Some(open) = cx
            .transactions()
            .0
            .iter_mut()
            .find(|open| open.state.source == source && !open.state.has_ended())
        {
            open.connection().ok_or(NOT_SHARED)?;
            admit(&open.state)?;
            (own, outer_entry) = (
                Some(Arc::clone(&open.state)),
                Some(mem::replace(&mut open.entry, entry)),
            );
        }
        let level = Self {
            cx,
            savepoints,
            own,
            outer_entry,
        };
        if !level.savepoints.is_empty() {
            let read_only = is_read_only.then_some(source);
            level
                .cx
                .transactions()
                .open_savepoints(&level.savepoints, read_only)
                .await?;
        }
        Ok(level)
    }

    pub(crate) fn is_nested(&self) -> bool {
        self.outer_entry.is_some()
    }

    pub(crate) fn begun(&mut self, state: Arc<TransactionState>, connection: impl Connection) {
        let (entry, connection) = (next_entry(self.cx), Some(Box::new(connection) as _));
        self.own = Some(Arc::clone(&state));
        self.cx.transactions().0.push(OpenTransaction {
            state,
            connection,
            loan: None,
            was_used: false,
            entry,
            owner: entry.depth,
        });
    }

    pub(crate) fn state(&self) -> Option<&Arc<TransactionState>> {
        self.own.as_ref()
    }

    /// Takes the transaction that this layer began out of the context.
    fn take_own(&mut self) -> Option<Box<dyn Connection>> {
        let own = self.own.as_ref().filter(|_| self.outer_entry.is_none())?;
        let opens = &mut self.cx.transactions().0;
        let index = opens
            .iter()
            .position(|open| Arc::ptr_eq(&open.state, own))?;
        opens.remove(index).connection
    }

    /// Keeps the writes of a layer that is nested.
    pub(crate) async fn release(&mut self) -> Flow {
        self.cx.transactions().release(&self.savepoints).await?;
        self.savepoints = SavepointDepths::default();
        Ok(())
    }

    /// Takes back the writes of a layer that is nested, and gives its transaction's connection.
    pub(crate) fn roll_back<C: Connection>(&mut self) -> Option<&mut C> {
        let transactions = self.cx.transactions();
        transactions.roll_back(&mem::take(&mut self.savepoints));
        let open = transactions.find(self.own.as_ref()?)?;
        (open.connection.as_deref_mut()? as &mut dyn Any).downcast_mut()
    }

    /// Runs the undo actions that have waited for this moment, and fails if the layer's own
    /// transaction may not commit. Unless it `may_await`, it is ready at once.
    pub(crate) async fn prepare_commit(&mut self, may_await: bool) -> Flow {
        let injected = self
            .cx
            .pass_point(format_args!("at the commit of {}", self.cx.task_name()));
        injected.map_err(|failure| failure.to_string())?;
        self.check()?;
        if self.cx.resume_deferred() {
            let limited = Limited::as_before(self.cx);
            if !limited.cx.undo_discarded(may_await).await
                && let Some(passed) = limited.cx.passed_deadline()
            {
                return Err(passed.into());
            }
        }
        self.check()
    }

    /// The jobs of durable undo actions that this layer's commit cancels.
    pub(crate) fn jobs_to_mark(&mut self) -> Vec<UndoJob> {
        match self.own.as_ref().and_then(|state| state.operation.get()) {
            Some(Ok(_)) => self.cx.jobs_to_mark(),
            _ => Vec::new(),
        }
    }

    fn check(&self) -> Flow {
        self.own.as_ref().map_or(Ok(()), |state| state.check())
    }

    /// Runs the undo actions that have waited for the rollback, if no transaction is open any more.
    pub(crate) async fn after_rollback(&mut self, may_await: bool) {
        self.end_writes(false);
        if !self.cx.has_transactions() && self.cx.resume_deferred() {
            self.cx.undo_discarded(may_await).await;
        }
    }

    /// Whether this layer's commit decides the whole operation. Its own transaction has by then
    /// left the context.
    fn is_decisive(&self) -> bool {
        !self.cx.position.is_nested && !self.cx.has_transactions()
    }

    /// Keeps the savepoints' writes after the layer's own transaction has committed.
    fn committed(&mut self) {
        self.end_writes(true);
        let savepoints = mem::take(&mut self.savepoints);
        self.cx.transactions().keep(&savepoints);
        if self.is_decisive() {
            self.cx.note_commit();
        }
    }

    /// [`take_own`](Self::take_own), as the driver's type.
    pub(crate) fn take_connection<C: Connection>(&mut self) -> Flow<Box<C>> {
        let lost = "the transaction's connection is with an action that is still running";
        let connection: Box<dyn Any> = self.take_own().ok_or(lost)?;
        Ok(connection.downcast().or(Err(lost))?)
    }

    /// Takes in how the `COMMIT` of its own transaction ended.
    pub(crate) fn obey(&mut self, outcome: CommitOutcome) -> Flow {
        match outcome {
            CommitOutcome::Committed => {
                self.committed();
                Ok(())
            }
            CommitOutcome::Refused(error) => Err(error),
            CommitOutcome::Unknown(error) => {
                self.cx.doubt_actions(&error);
                Err(error)
            }
        }
    }

    /// Sees a `COMMIT` through in the background, after the run that awaited it was dropped.
    pub(crate) fn abandon_commit(&mut self, commit: BoxFuture<'static, CommitOutcome>) {
        let state = self.own.take();
        let commit = async move {
            let outcome = commit.await;
            let is_committed = matches!(outcome, CommitOutcome::Committed);
            state.inspect(|state| lock(&state.writes).end(is_committed));
            outcome
        };
        if !self.is_decisive() {
            return commit_in_background(self.cx.task_name(), commit);
        }
        let bounded = self.cx.cleanup_timeout().on(commit);
        self.cx.await_commit(Box::pin(async {
            bounded
                .await
                .unwrap_or_else(|late| CommitOutcome::Unknown(late.into()))
        }));
    }

    fn end_writes(&self, is_committed: bool) {
        if let (Some(own), false) = (&self.own, self.is_nested()) {
            lock(&own.writes).end(is_committed);
        }
    }

    /// Notes whether the run may have left a statement running.
    pub(crate) fn note_failure(&mut self) {
        let report = self.cx.report().or(self.cx.unsettled_report());
        if report.is_some_and(|report| report.downcast_ref::<TimedOut>().is_some()) {
            self.cx.transactions().note_busy();
        }
    }
}

impl Drop for TransactionGuard<'_> {
    fn drop(&mut self) {
        drop(self.take_own());
        self.end_writes(false);
        let transactions = self.cx.transactions();
        transactions.roll_back(&self.savepoints);
        if let (Some(own), Some(entry)) = (&self.own, self.outer_entry) {
            let opens = transactions.0.iter_mut();
            opens
                .filter(|open| Arc::ptr_eq(&open.state, own))
                .for_each(|open| open.entry = entry);
        }
    }
}

fn next_entry(cx: &mut RunContext) -> EnteredBy {
    let last = cx.transactions().0.iter().map(|open| open.entry.rank).max();
    EnteredBy {
        rank: last.map_or(0, |rank| rank + 1),
        depth: cx.depth(),
    }
}

/// The transaction that a layer entered last.
pub(crate) struct Innermost {
    pub(crate) state: Arc<TransactionState>,
    /// See [`Connection::is_only_writer`].
    pub(crate) is_only_writer: bool,
    /// Whether that layer is this run's own, so that a failure of this run rolls its writes back.
    pub(crate) is_this_runs: bool,
}

impl RunContext {
    /// The connection of the transaction of this driver that a layer entered last.
    pub(crate) fn connection<C: Connection>(&mut self) -> Flow<&mut C> {
        let all = self.transactions().0.iter_mut();
        let of_driver = all.filter(|open| open.state.driver == TypeId::of::<C>());
        let open = of_driver
            .max_by_key(|open| open.entry.rank)
            .ok_or(NOT_OPEN)?;
        open.state.check()?;
        let refusal = if open.loan.is_some() {
            ENDED_FIRST
        } else {
            NOT_SHARED
        };
        open.connection().ok_or(refusal)?;
        open.was_used = true;
        let connection: &mut dyn Any = open.connection.as_deref_mut().ok_or(refusal)?;
        Ok(connection.downcast_mut().ok_or(NOT_OPEN)?)
    }

    /// Starts to track what has just been written in the innermost transaction, unless that
    /// transaction's commit is the whole operation's point of no return.
    pub(crate) fn track_early_write(&mut self) -> Option<TrackedWrite> {
        let (depth, is_nested) = (self.depth(), self.position.is_nested);
        let all = &self.transactions().0;
        let open = all.iter().max_by_key(|open| open.entry.rank)?;
        let is_decisive = all.len() == 1 && open.owner == depth && !is_nested;
        let level = open.connection.as_ref().filter(|_| !is_decisive)?.level();
        Some(open.state.track_write(level))
    }

    /// The transaction that a layer entered last, of any driver.
    pub(crate) fn innermost_transaction(&mut self) -> Flow<Innermost> {
        let depth = self.depth();
        let all = self.transactions().0.iter();
        let open = all.max_by_key(|open| open.entry.rank).ok_or(NOT_OPEN)?;
        Ok(Innermost {
            state: Arc::clone(&open.state),
            is_only_writer: open
                .connection
                .as_ref()
                .is_some_and(|own| own.is_only_writer()),
            is_this_runs: open.entry.depth == depth,
        })
    }
}
