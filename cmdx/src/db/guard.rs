//! One `Transaction` layer's part in the open transactions, from its begin to its commit or rollback.

use std::any::Any;
use std::mem;
use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::driver::{Connection, Driver, Settings};
use super::open::{EnteredBy, NOT_SHARED, OpenTransaction, Transactions, find};
use super::operation::{CancelUndos, Operation};
use super::rerun::{Rerun, Reruns};
use super::savepoints;
use super::state::TransactionState;
use crate::context::actions::background::see_commit_through;
use crate::context::deadline::Limited;
use crate::context::transactional::{Checkpoint, Close, CommitOutcome};
use crate::support::waiting::lock;
use crate::{Flow, RunContext, Status};

/// What a layer needs to begin or join a transaction.
pub(crate) struct Request {
    pub(crate) driver: Arc<dyn Driver>,
    pub(crate) settings: Settings,
    pub(crate) cancel_undos: Option<CancelUndos>,
}

impl Request {
    /// The state of the transaction on this database, if one is open.
    pub(crate) fn open_in<'a>(&self, cx: &'a mut RunContext) -> Option<&'a mut OpenTransaction> {
        let mut all = Transactions::of(cx).iter_mut();
        all.find(|open| {
            open.state.driver.address() == self.driver.address() && !open.state.has_ended()
        })
    }
}

/// What one `Transaction` layer holds: a savepoint in each transaction that was open, and perhaps a
/// transaction of its own. When it is dropped, it rolls back whatever has not been finished.
///
/// Its futures are boxed, so that a driver's deep ones do not count against the chain's depth limit.
/// For a driver that blocks, they are ready at once.
pub(crate) struct TransactionGuard<'a> {
    pub(crate) cx: &'a mut RunContext,
    checkpoint: Checkpoint,
    /// The transaction that this layer entered or began.
    state: Arc<TransactionState>,
    /// If the transaction was already open, this is the layer that had entered it last.
    outer_entry: Option<EnteredBy>,
    /// A commit that is under way.
    commit: Option<BoxFuture<'static, CommitOutcome>>,
}

impl<'a> TransactionGuard<'a> {
    /// Opens a savepoint in each open transaction, and begins one unless this database has one open.
    pub(crate) fn begin(
        cx: &'a mut RunContext,
        request: Request,
        reruns: &Reruns,
    ) -> BoxFuture<'a, Flow<Box<Self>>> {
        let reruns = reruns.count;
        Box::pin(async move {
            let (settings, may_await) = (request.settings, !request.driver.is_blocking());
            let checkpoint = cx.transactions().map(|open| open.checkpoint(may_await));
            let last = Transactions::of(cx)
                .iter()
                .map(|open| open.entry.rank)
                .max();
            let entry = EnteredBy {
                rank: last.map_or(0, |rank| rank + 1),
                depth: cx.depth(),
            };
            let (state, outer_entry) = match request.open_in(cx) {
                Some(open) => {
                    open.connection().ok_or(NOT_SHARED)?;
                    (
                        Arc::clone(&open.state),
                        Some(mem::replace(&mut open.entry, entry)),
                    )
                }
                None => (
                    TransactionState::new(
                        cx,
                        request.driver,
                        settings,
                        request.cancel_undos,
                        reruns,
                    ),
                    None,
                ),
            };
            let read_only = settings.is_read_only.then(|| state.driver.address());
            let mut guard = Box::new(Self {
                cx,
                checkpoint: checkpoint.unwrap_or_default(),
                state,
                outer_entry,
                commit: None,
            });
            savepoints::open(Transactions::of(guard.cx), &guard.checkpoint, read_only).await?;
            if outer_entry.is_none() {
                guard.begin_own(settings, entry).await?;
            }
            Ok(guard)
        })
    }

    async fn begin_own(&mut self, settings: Settings, entry: EnteredBy) -> Flow {
        let state = Arc::clone(&self.state);
        let mark = state
            .operation
            .as_ref()
            .ok()
            .map(|operation| Operation::mark(operation.id));
        let begun = state
            .driver
            .begin(settings, mark, Arc::clone(&state.health))
            .await;
        let connection = Some(begun?);
        self.edit_open(|all| {
            all.push(OpenTransaction {
                _counted: state.operation.as_ref().ok().map(Operation::count_open),
                state,
                connection,
                offer: None,
                was_used: false,
                uses: Vec::new(),
                entry,
            })
        });
        Ok(())
    }

    /// Changes the context's list of transactions, which it has only while that is not empty.
    fn edit_open<R>(&mut self, edit: impl FnOnce(&mut Vec<OpenTransaction>) -> R) -> R {
        let slot = &mut self.cx.transactions_mut().0;
        let own = slot
            .take()
            .and_then(|open| (open as Box<dyn Any>).downcast().ok());
        let mut own = own.unwrap_or_else(|| Box::new(Transactions(Vec::new())));
        let output = edit(&mut own.0);
        *slot = (!own.0.is_empty()).then_some(own as _);
        output
    }

    /// Takes the transaction that this layer began out of the context.
    fn take_own(&mut self) -> Option<Box<dyn Connection>> {
        let state = Arc::clone(&self.state);
        self.edit_open(|all| {
            all.extract_if(.., |open| Arc::ptr_eq(&open.state, &state))
                .next()?
                .connection
        })
    }

    /// Keeps or takes back the layer's writes, as the `result` of the layers inside calls for.
    pub(crate) fn finish(
        mut self: Box<Self>,
        result: Flow<Status>,
    ) -> BoxFuture<'a, (Flow, Option<Rerun>)> {
        Box::pin(async move {
            let commits = matches!(result, Ok(Status::Success | Status::Skipped));
            if !commits {
                self.cx.note_timeout();
            }
            if self.outer_entry.is_some() {
                return (result.and(self.end_nested(commits).await), None);
            }
            let flow = result.and(self.end_own(commits).await);
            let awaited = lock(&self.state.awaited_key).take();
            let rerun = awaited.map(|(key, max_wait)| Rerun::TakenKey(key, max_wait));
            let rerun = rerun.or_else(|| self.conflict(&flow));
            (flow, rerun)
        })
    }

    fn conflict(&self, flow: &Flow) -> Option<Rerun> {
        let error = match flow {
            Err(halt) => halt.cause(),
            Ok(()) => self
                .cx
                .report()
                .filter(|report| report.is_failed())?
                .shared_cause(),
        };
        let error = error.filter(|error| self.state.driver.is_conflict(error))?;
        Some(Rerun::Conflict(
            error.clone(),
            lock(&self.state.rerun).take(),
        ))
    }

    async fn end_nested(&mut self, commits: bool) -> Flow {
        if commits {
            savepoints::release(Transactions::of(self.cx), &self.checkpoint).await?;
            self.checkpoint = Checkpoint::default();
            return Ok(());
        }
        self.close_savepoints(Close::Discard);
        let open = find(Transactions::of(self.cx), &self.state);
        if let Some(connection) = open.and_then(|open| open.connection.as_mut()) {
            connection.end_abandoned_statement().await;
        }
        Ok(())
    }

    async fn end_own(&mut self, commits: bool) -> Flow {
        let allowed = match commits {
            true => self.undo_before_commit().await,
            false => Ok(()),
        };
        let connection = self.take_own();
        if !commits || allowed.is_err() {
            if let Some(connection) = connection {
                connection.roll_back().await;
            }
            lock(&self.state.writes).end(false);
            // The undo actions of failed steps have waited for this rollback.
            if !self.cx.has_transactions() && self.cx.resume_deferred() {
                self.cx
                    .undo_discarded(!self.state.driver.is_blocking())
                    .await;
            }
            return allowed;
        }
        let mut connection = connection
            .ok_or("the transaction's connection is with an action that is still running")?;
        if let Err(error) = self.prepare_commit(&mut *connection).await {
            connection.roll_back().await;
            return Err(error);
        }
        let outcome = self.commit.insert(self.state.commit(connection)).await;
        self.commit = None;
        self.cx
            .apply_commit_outcome(&outcome, self.state.is_decisive);
        match outcome {
            CommitOutcome::Committed => {
                lock(&self.state.writes).end(true);
                self.close_savepoints(Close::Keep);
                Ok(())
            }
            CommitOutcome::Refused(error) | CommitOutcome::Unknown(error) => Err(error),
        }
    }

    /// Fails unless the commit would save all, the operation still has its locks, and no worker has one of its undos.
    async fn prepare_commit(&mut self, connection: &mut dyn Connection) -> Flow {
        connection.prepare_commit().await?;
        let driver = &*self.state.driver;
        if let Ok(operation) = &self.state.operation {
            (operation.cancel_undos)(driver, connection, self.cx.records_to_cancel()).await?;
        }
        #[cfg(feature = "postgres")]
        if !driver.is_blocking() {
            use super::drivers::postgres::lock::{check_all, held_by};

            let is_on_postgres = driver.dialect() == super::sql::Dialect::Postgres;
            check_all(held_by(self.cx), is_on_postgres.then_some(connection)).await?;
        }
        Ok(())
    }

    /// Runs the undo actions that have waited for this moment, and fails if the layer's own
    /// transaction may not commit.
    async fn undo_before_commit(&mut self) -> Flow {
        let injected = self
            .cx
            .check_injected_failure(format_args!("at the commit of {}", self.cx.task_name()));
        injected.map_err(|failure| failure.to_string())?;
        lock(&self.state.writes).check_keep(0)?;
        self.state.health.check()?;
        if self.cx.resume_deferred() {
            let limited = Limited::as_before(self.cx);
            if !limited
                .cx
                .undo_discarded(!self.state.driver.is_blocking())
                .await
                && let Some(passed) = limited.cx.times().passed_deadline()
            {
                return Err(passed.into());
            }
        }
        self.state.health.check()
    }

    fn close_savepoints(&mut self, how: Close) {
        let checkpoint = mem::take(&mut self.checkpoint);
        self.cx.transactions_mut().close(&checkpoint, how);
    }
}

impl Drop for TransactionGuard<'_> {
    fn drop(&mut self) {
        if let Some(commit) = self.commit.take() {
            let state = Arc::clone(&self.state);
            let commit = Box::pin(async move {
                let outcome = commit.await;
                lock(&state.writes).end(matches!(outcome, CommitOutcome::Committed));
                outcome
            });
            see_commit_through(self.cx, commit, self.state.is_decisive);
        } else if let Some(entry) = self.outer_entry {
            find(Transactions::of(self.cx), &self.state)
                .into_iter()
                .for_each(|open| open.entry = entry);
        } else {
            drop(self.take_own());
            lock(&self.state.writes).end(false);
        }
        self.close_savepoints(Close::Discard);
    }
}
