//! One `Transaction` layer's part in the open transactions, from its begin to its commit or rollback.

mod commit;

use std::mem;
use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::driver::Connection;
use super::open::{EnteredBy, NOT_SHARED, Transactions, find};
use super::request::Request;
use super::rerun::{Rerun, Reruns};
use super::saga::SagaState;
use super::savepoints;
use super::state::TransactionState;
use crate::context::actions::background::see_commit_through;
use crate::context::transactional::{Checkpoint, Close, CommitOutcome};
use crate::support::waiting::lock;
use crate::{Flow, RunContext, Status};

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
    /// If the layer is a saga's, its transaction is begun later, and perhaps several times.
    saga: Option<Arc<SagaState>>,
    /// A commit that is under way.
    commit: Option<BoxFuture<'static, CommitOutcome>>,
}

impl<'a> TransactionGuard<'a> {
    /// Opens a savepoint in each open transaction, and begins one unless this database has one open. The `Saga` of a
    /// whole operation leaves that for later.
    pub(crate) fn begin(
        cx: &'a mut RunContext,
        request: Request,
        reruns: &Reruns,
    ) -> BoxFuture<'a, Flow<Box<Self>>> {
        let reruns = reruns.count;
        Box::pin(async move {
            if let Some(saga) = request.saga_in(cx) {
                saga.begin(cx).await?;
            }
            let (may_await, deadline) = (!request.driver.is_blocking(), request.deadline);
            let read_only = request
                .settings
                .is_read_only
                .then(|| request.driver.address());
            let checkpoint = cx.transactions().map(|open| open.checkpoint(may_await));
            let entry = EnteredBy::next(cx);
            let (state, outer_entry) = match request.open_in(cx) {
                Some(open) => {
                    open.connection().ok_or(NOT_SHARED)?;
                    (
                        Arc::clone(&open.state),
                        Some(mem::replace(&mut open.entry, entry)),
                    )
                }
                None => {
                    let is_in_saga = SagaState::waiting(cx).is_some();
                    let Request {
                        driver,
                        settings,
                        cancel_undos,
                        ..
                    } = request;
                    (
                        TransactionState::new(
                            cx,
                            driver,
                            settings,
                            cancel_undos,
                            reruns,
                            is_in_saga,
                        ),
                        None,
                    )
                }
            };
            let saga = deadline.filter(|_| outer_entry.is_none() && state.is_decisive);
            let guard = Box::new(Self {
                saga: saga.map(|deadline| SagaState::start(cx, Arc::clone(&state), deadline)),
                cx,
                checkpoint: checkpoint.unwrap_or_default(),
                state,
                outer_entry,
                commit: None,
            });
            savepoints::open(Transactions::of(guard.cx), &guard.checkpoint, read_only).await?;
            if outer_entry.is_none() && guard.saga.is_none() {
                Transactions::begin(guard.cx, Arc::clone(&guard.state), entry, None).await?;
            }
            Ok(guard)
        })
    }

    /// Takes over the transaction that the layer's saga has begun last.
    fn follow_saga(&mut self) {
        if let Some(saga) = &self.saga {
            self.state = saga.state();
        }
    }

    /// Takes the transaction that this layer began out of the context.
    fn take_own(&mut self) -> Option<Box<dyn Connection>> {
        Transactions::edit(self.cx, |all| {
            all.extract_if(.., |open| Arc::ptr_eq(&open.state, &self.state))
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

    fn close_savepoints(&mut self, how: Close) {
        let checkpoint = mem::take(&mut self.checkpoint);
        self.cx.transactions_mut().close(&checkpoint, how);
    }
}

impl Drop for TransactionGuard<'_> {
    fn drop(&mut self) {
        self.follow_saga();
        if let Some(saga) = &self.saga {
            saga.end(self.cx);
        }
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
