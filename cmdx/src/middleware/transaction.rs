//! [`Transaction`].

use std::any::Any;
use std::sync::Arc;

use super::internals::{TransactionGuard, TransactionState};
use super::setting::require;
use crate::prelude::*;
#[cfg(feature = "__sqlx")]
use crate::support::executor::boxed;

#[cfg(any(feature = "sqlite", feature = "rusqlite"))]
pub(crate) const SERIALIZABLE: u8 = Isolation::Serializable as u8;
#[cfg(any(feature = "sqlite", feature = "rusqlite"))]
pub(crate) const ENDED: &str = "the database has rolled it back";
#[cfg(feature = "__sqlx")]
pub(crate) const ENDED_ELSEWHERE: &str = "something else has ended it or one of its savepoints, such as a `COMMIT` in a script or a cancelled `begin()`";
pub(crate) const IN_DOUBT: &str =
    "a savepoint could not be opened or closed, so it is unknown which writes remain";

/// An address that identifies a pool: all its clones have the same options, and no other pool has.
#[cfg(feature = "__sqlx")]
pub(crate) fn source_of<DB: sqlx::Database>(pool: &sqlx::Pool<DB>) -> usize {
    std::ptr::from_ref(pool.options()).addr()
}

/// Whether the run's writes are to stand.
pub(crate) fn ends_well(flow: &Flow<Status>) -> bool {
    matches!(flow, Ok(Status::Success | Status::Skipped))
}

/// Runs what is inside it in a database transaction, and commits unless the run failed or raised.
/// It works as a middleware and as an `around_execution` callback.
///
/// | Feature | Tasks | Takes | `work` calls |
/// |---|---|---|---|
/// | `sqlite` | async | `sqlx::SqlitePool` | `cx.sqlite()?` |
/// | `postgres` | async | `sqlx::PgPool` | `cx.postgres()?` |
/// | `rusqlite` | sync | `SharedConnection` | `cx.rusqlite()?` |
///
/// The pool comes from [`new`](Self::new), or else from the context.
///
/// A run that reports success has all its writes, once, and any other has none. The connection
/// goes back to the pool outside any transaction, or is closed.
///
/// - A nested task with this layer gets a savepoint in each open transaction, so its failure leaves
///   its parent's writes intact. One without the layer writes as part of its parent.
/// - Each attempt of a `retry` or of `next.attempt` gets a savepoint. After a serialization failure
///   or a deadlock, a retry policy that matches runs the whole transaction again, from this layer
///   inwards, even if the policy is a nested task's.
/// - Once the outermost commit has gone through, it calls [`cx.commit()`](RunContext::commit). A
///   rejected commit is raised. A panic or a dropped future rolls back, but a commit that has been
///   sent is seen through in the background, and decides which actions run.
/// - If the database ends the transaction by itself, its accessors and all later writes refuse.
///   For that it takes over a SQLite connection's commit and rollback hooks, and clears them after.
/// - If your own statement ends a Postgres transaction, such as a `COMMIT` in a script, the run raises
///   an error and stores no idempotency key. What was written has then been saved, and sqlx does not
///   show it before the commit. A cancelled `begin()` of your own ends the innermost savepoint, or
///   the transaction; `cx.postgres()` then refuses, unless that savepoint is being rolled back anyway.
/// - A Postgres statement that a timeout or a dropped future abandons is ended on the server, with
///   its locks. If the whole transaction is abandoned, its connection is closed, which Postgres 14 or
///   later notices within a second, except on Windows. Inside a nested layer or a retried attempt it
///   is cancelled from a new connection, and the transaction goes on. With no savepoint to take it
///   back, it is waited for.
/// - SQLite transactions begin `IMMEDIATE`, so writers do not deadlock. Those of one pool take their
///   turns in order, and wait with no connection for at most the pool's `acquire_timeout`.
///
/// ```
/// # #[cfg(feature = "sqlite")]
/// # tokio::runtime::Runtime::new()?.block_on(async {
/// use cmdx::middleware::Transaction;
/// use cmdx::prelude::*;
///
/// #[task]
/// struct Install;
///
/// #[task]
/// impl Install {
///     register!(middleware, Transaction);
///
///     async fn work(&mut self, cx: &mut RunContext) -> Flow {
///         sqlx::query("CREATE TABLE users (name TEXT)").execute(cx.sqlite()?).await?;
///         Ok(())
///     }
/// }
///
/// let pool = sqlx::SqlitePool::connect("sqlite::memory:").await?;
/// assert!(Install.execute_in(RunContext::new().with(pool)).await?.is_success());
/// # Ok::<(), Box<dyn std::error::Error>>(()) })?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct Transaction {
    source: Option<Arc<dyn Any + Send + Sync>>,
    pub(crate) isolation: Option<Isolation>,
    pub(crate) is_read_only: bool,
}

/// How far a transaction is kept from others. SQLite's are always serializable.
///
/// ```
/// use cmdx::middleware::{Isolation, Transaction};
///
/// let snapshot = Transaction::default().isolation(Isolation::RepeatableRead).read_only();
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Isolation {
    /// Each statement sees what was committed before it.
    ReadCommitted = 1,
    /// All statements see one snapshot.
    RepeatableRead,
    /// As if no other ran at the same time.
    Serializable,
}

/// A pool or connection that [`Transaction`] can use.
#[diagnostic::on_unimplemented(
    message = "`Transaction` cannot use a `{Self}`",
    note = "it takes a `SqlitePool`, a `PgPool` or a `SharedConnection`, with cmdx's `sqlite`, `postgres` or `rusqlite` feature"
)]
pub trait Source: Any + Clone + Send + Sync {}

#[middleware]
impl Transaction {
    /// Uses this pool or connection rather than the context's.
    pub fn new(source: impl Source) -> Self {
        Self {
            source: Some(Arc::new(source)),
            ..Self::default()
        }
    }

    /// Begins at this level, and not at the server's default. Nested in a transaction that did not
    /// ask for as much, it raises an error.
    #[must_use]
    pub fn isolation(self, isolation: Isolation) -> Self {
        Self {
            isolation: Some(isolation),
            ..self
        }
    }

    /// Refuses writes, also when it is nested in a transaction that allows them. On SQLite it takes
    /// no write lock. [`Isolation`] has an example.
    #[must_use]
    pub fn read_only(self) -> Self {
        Self {
            is_read_only: true,
            ..self
        }
    }

    /// Opens this layer's savepoints, in the transaction on `source` too if one is open.
    pub(crate) async fn enter<'a>(
        &self,
        cx: &'a mut RunContext,
        source: usize,
        may_await: bool,
    ) -> Flow<TransactionGuard<'a>> {
        let admit = |open: &TransactionState| {
            let is_strict_enough = self
                .isolation
                .is_none_or(|level| level as u8 <= open.isolation);
            Ok(require(
                is_strict_enough,
                "isolation",
                "no stricter than the open transaction's",
            )?)
        };
        TransactionGuard::enter(cx, source, self.is_read_only, may_await, admit).await
    }

    pub(crate) fn source<S: Source>(&self, cx: &RunContext) -> Flow<S> {
        let Some(own) = &self.source else {
            return Ok(cx.require().cloned()?);
        };
        let wrong_kind = "sqlx pools serve async tasks, and a `SharedConnection` serves sync ones";
        Ok(own.downcast_ref().cloned().ok_or(wrong_kind)?)
    }

    #[cfg(feature = "rusqlite")]
    fn call<T: Task, N: Next<T>>(&self, task: &mut T, cx: &mut RunContext, _next: N) -> Flow {
        crate::db::drivers::rusqlite::run(self, cx, &mut |cx| N::__enter(task, cx))
    }

    #[cfg(feature = "__sqlx")]
    async fn call_async<T: Task + Send, N: AsyncNext<T>>(
        &self,
        task: &mut T,
        cx: &mut RunContext,
        next: N,
    ) -> Flow {
        boxed(async move {
            use super::internals::{Reruns, run_rest};
            use crate::db::pooled::Rerun;

            let mut reruns = Reruns::new(cx);
            loop {
                let mut guard = crate::db::pooled::begin(self, cx, reruns.count)?.await?;
                let result = run_rest!(next, task, guard.context());
                let (flow, rerun) = guard.finish(result).await;
                let runs_again = match rerun {
                    Some(Rerun::TakenKey(key)) => reruns.after_taken_key(cx, key, true).await?,
                    Some(Rerun::Conflict(error, delay)) => {
                        match N::__rerun(task, cx, &error, delay) {
                            Some(delay) => reruns.after_conflict(cx, delay).await,
                            None => false,
                        }
                    }
                    None => false,
                };
                if !runs_again {
                    return flow;
                }
            }
        })
        .await
    }
}
