//! Transactions through sqlx.
//!
//! The futures here are boxed: that hides the database from the chain's type, and keeps sqlx's deep
//! futures from counting against its depth limit.

pub(crate) mod close_on_drop;
pub(crate) mod database;
mod transaction;
pub(crate) mod writer_queue;

use std::sync::Arc;
use std::time::Duration;

use sqlx::Pool;

use crate::db::pooled::database::Dialect;
use crate::middleware::internals::{
    AwaitedKey, Cause, CommitOutcome, Operation, TransactionGuard, TransactionState,
};
use crate::middleware::transaction::Transaction;
use crate::middleware::transaction::ends_well;
use crate::{Flow, RunContext, Status};
use futures_util::future::BoxFuture;
pub(crate) use transaction::SqlxTransaction;

type EndFn = for<'l, 'a> fn(&'l mut SqlxGuard<'a>, bool) -> BoxFuture<'l, Flow>;

/// A transaction or savepoint, which rolls back if it is dropped unfinished.
pub(crate) struct SqlxGuard<'a> {
    guard: TransactionGuard<'a>,
    /// Ends the layer's transaction or savepoints. It is a pointer, so that this type need not name
    /// the database.
    end: EndFn,
    /// A `COMMIT` under way.
    outcome: Option<BoxFuture<'static, CommitOutcome>>,
}

/// Why a transaction that has ended may run again.
pub(crate) enum Rerun {
    /// An error that only another run can cure, with the delay that a retry policy has asked for.
    Conflict(Cause, Option<Duration>),
    TakenKey(AwaitedKey),
}

pub(crate) fn begin<'a>(
    layer: &'a Transaction,
    cx: &'a mut RunContext,
    reruns: u32,
) -> Flow<BoxFuture<'a, Flow<Box<SqlxGuard<'a>>>>> {
    #[cfg(feature = "sqlite")]
    let sqlite = layer.source::<sqlx::SqlitePool>(cx);
    #[cfg(feature = "postgres")]
    let postgres = layer.source::<sqlx::PgPool>(cx);
    #[cfg(all(feature = "sqlite", feature = "postgres"))]
    return match (sqlite, postgres) {
        (Ok(pool), Err(_)) => Ok(Box::pin(begin_on(pool, layer, cx, reruns))),
        (Err(_), Ok(pool)) => Ok(Box::pin(begin_on(pool, layer, cx, reruns))),
        (Ok(_), Ok(_)) => Err("the context has both a `SqlitePool` and a `PgPool`: pick one with `Transaction::new(pool)`".into()),
        (Err(missing), Err(_)) => Err(match missing.downcast_ref::<crate::MissingValue>() {
            Some(missing) => NoPool(missing.clone()).into(),
            None => missing,
        }),
    };
    #[cfg(not(feature = "postgres"))]
    return Ok(Box::pin(begin_on(sqlite?, layer, cx, reruns)));
    #[cfg(not(feature = "sqlite"))]
    return Ok(Box::pin(begin_on(postgres?, layer, cx, reruns)));
}

#[cfg(all(feature = "sqlite", feature = "postgres"))]
#[derive(Debug, thiserror::Error)]
#[error("it needs a `SqlitePool` or a `PgPool`, and {0}")]
struct NoPool(#[source] crate::MissingValue);

async fn begin_on<'a, DB: Dialect>(
    pool: Pool<DB>,
    layer: &Transaction,
    cx: &'a mut RunContext,
    reruns: u32,
) -> Flow<Box<SqlxGuard<'a>>> {
    let source = crate::middleware::transaction::source_of(&pool);
    let mut guard = layer.enter(cx, source, true).await?;
    if !guard.is_nested() {
        let state = TransactionState::new::<SqlxTransaction<DB>>(
            source,
            pool.clone(),
            DB::isolation(layer),
            DB::is_conflict,
            reruns,
        );
        state
            .operation
            .get_or_init(|| Operation::begin(guard.cx, layer.is_read_only));
        let transaction = SqlxTransaction::begin(&pool, layer, Arc::clone(&state)).await?;
        guard.begun(state, transaction);
    }
    let end: EndFn = match guard.is_nested() {
        true => |guard, commits| Box::pin(guard.end_nested::<DB>(commits)),
        false => |guard, commits| Box::pin(guard.end_own::<DB>(commits)),
    };
    Ok(Box::new(SqlxGuard {
        guard,
        end,
        outcome: None,
    }))
}

impl<'a> SqlxGuard<'a> {
    pub(crate) fn context(&mut self) -> &mut RunContext {
        self.guard.cx
    }

    pub(crate) fn finish(
        mut self: Box<Self>,
        result: Flow<Status>,
    ) -> BoxFuture<'a, (Flow, Option<Rerun>)> {
        Box::pin(async move {
            let commits = ends_well(&result);
            if !commits {
                self.guard.note_failure();
            }
            if self.guard.is_nested() {
                return (result.and((self.end)(&mut self, commits).await), None);
            }

            let flow = result.and((self.end)(&mut self, commits).await);
            let awaited = self.guard.awaited_key().map(Rerun::TakenKey);
            let rerun = awaited.or_else(|| self.conflict(&flow));
            (flow, rerun)
        })
    }

    fn conflict(&self, flow: &Flow) -> Option<Rerun> {
        let error = match flow {
            Err(halt) => halt.cause(),
            Ok(()) => self
                .guard
                .cx
                .report()
                .filter(|report| report.is_failed())?
                .shared_cause(),
        };
        let state = self.guard.state()?;
        let error = error.filter(|error| (state.is_conflict)(error))?.clone();
        Some(Rerun::Conflict(error, state.set_rerun(None)))
    }

    async fn end_nested<DB: Dialect>(&mut self, commits: bool) -> Flow {
        if commits {
            return self.guard.release().await;
        }
        if let Some(transaction) = self.guard.roll_back::<SqlxTransaction<DB>>() {
            transaction.end_abandoned_statement().await;
        }
        Ok(())
    }

    async fn end_own<DB: Dialect>(&mut self, commits: bool) -> Flow {
        let allowed = match commits {
            true => self.guard.prepare_commit(true).await,
            false => Ok(()),
        };
        let transaction = self.guard.take_connection::<SqlxTransaction<DB>>();
        if !commits || allowed.is_err() {
            if let Ok(transaction) = transaction {
                transaction.roll_back().await;
            }
            self.guard.after_rollback(true).await;
            return allowed;
        }
        let mut transaction = transaction?;
        let jobs = self.guard.jobs_to_mark();
        if let Err(error) = transaction.prepare_commit(&jobs).await {
            transaction.roll_back().await;
            return Err(error);
        }
        let outcome = self.outcome.insert(Box::pin(transaction.commit())).await;
        self.outcome = None;
        self.guard.obey(outcome)
    }
}

impl Drop for SqlxGuard<'_> {
    fn drop(&mut self) {
        let Some(outcome) = self.outcome.take() else {
            return;
        };
        self.guard.abandon_commit(outcome);
    }
}

impl RunContext {
    /// The connection of the open SQLite transaction. See [`Transaction`].
    ///
    /// # Errors
    /// If none is open, if it has been rolled back, or in a concurrent step.
    #[cfg(feature = "sqlite")]
    pub fn sqlite(&mut self) -> Flow<&mut sqlx::SqliteConnection> {
        self.connection()
            .and_then(SqlxTransaction::<sqlx::Sqlite>::lend)
    }

    /// The connection of the open Postgres transaction. See [`Transaction`].
    ///
    /// # Errors
    /// If none is open, if it has been rolled back, or in a concurrent step.
    #[cfg(feature = "postgres")]
    pub fn postgres(&mut self) -> Flow<&mut sqlx::PgConnection> {
        self.connection()
            .and_then(SqlxTransaction::<sqlx::Postgres>::lend)
    }
}
