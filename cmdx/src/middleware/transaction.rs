//! [`Transaction`].

use std::fmt;
use std::sync::Arc;

use super::setting::require;
use crate::db::driver::{Driver, Isolation, Settings, Source};
use crate::db::drivers;
use crate::db::guard::TransactionGuard;
use crate::db::request::Request;
use crate::db::rerun::{Rerun, Reruns};
use crate::prelude::*;

/// Runs what is inside it in a database transaction, and commits unless the run failed or raised.
/// It works as a middleware and as an `around_execution` callback.
///
/// | Feature | Tasks | Takes | `work` calls |
/// |---|---|---|---|
/// | `sqlite` | async | `sqlx::SqlitePool` | `cx.sqlite()?` |
/// | `postgres` | async | `sqlx::PgPool` | `cx.postgres()?` |
/// | `rusqlite` | sync | `SharedConnection` | `cx.rusqlite()?` |
///
/// The pool comes from [`new`](Self::new), or else from the context. If it has no connection to give
/// within its `acquire_timeout`, the run fails with `code: "overloaded"`.
///
/// A run that reports success has all its writes, once, and any other has none. The connection
/// goes back to the pool outside any transaction, or is closed.
///
/// - A nested task gets a savepoint in each open transaction if it has this layer, or if `cx.run` or
///   `cx.run_async` runs it. Its failure then leaves its parent's writes intact. Any other step writes as
///   part of its parent, so if that goes on after the step has used the connection and failed, the
///   enclosing savepoint or transaction can only roll back.
/// - A parameter of `work`, `rollback` or a callback that would receive the transaction's own pool is
///   refused. Concurrent steps and actions may take the pool, and so may any code that calls `cx.require()`.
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
#[derive(Clone, Default)]
pub struct Transaction {
    pub(super) driver: Option<Arc<dyn Driver>>,
    settings: Settings,
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction")
            .field("settings", &self.settings)
            .finish_non_exhaustive()
    }
}

#[middleware]
impl Transaction {
    /// Uses this pool or connection rather than the context's.
    pub fn new(source: impl Source) -> Self {
        Self {
            driver: Some(Arc::new(source)),
            ..Self::default()
        }
    }

    /// Begins at this level, and not at the server's default. Nested in a transaction that did not
    /// ask for as much, it raises an error.
    #[must_use]
    pub fn isolation(mut self, isolation: Isolation) -> Self {
        self.settings.isolation = Some(isolation);
        self
    }

    /// Refuses writes, also when it is nested in a transaction that allows them. On SQLite it takes
    /// no write lock. [`Isolation`] has an example.
    #[must_use]
    pub fn read_only(mut self) -> Self {
        self.settings.is_read_only = true;
        self
    }

    /// What this layer asks for in a sync task, which `is_blocking`, or in an async one.
    pub(super) fn request(&self, cx: &mut RunContext, is_blocking: bool) -> Flow<Request> {
        let driver = match &self.driver {
            Some(own) if own.is_blocking() == is_blocking => Arc::clone(own),
            Some(_) => {
                Err("sqlx pools serve async tasks, and a `SharedConnection` serves sync ones")?
            }
            None => drivers::from_context(cx, is_blocking)?,
        };
        #[cfg(feature = "jobs")]
        let cancel_undos = crate::jobs::cancel_undos(cx);
        #[cfg(not(feature = "jobs"))]
        let cancel_undos = None;
        let request = Request {
            driver,
            settings: self.settings,
            cancel_undos,
            deadline: None,
        };
        if let Some(asked) = self.settings.isolation
            && let Some(joined) = request.joined_isolation(cx)
        {
            require(
                asked <= joined,
                "isolation",
                "no stricter than the open transaction's",
            )?;
        }
        Ok(request)
    }

    #[cfg(feature = "rusqlite")]
    fn call<T: Task, N: Next<T>>(&self, task: &mut T, cx: &mut RunContext, _next: N) -> Flow {
        use crate::support::executor::at_once;

        let mut reruns = Reruns::new(cx);
        loop {
            let request = self.request(cx, true)?;
            let guard = at_once(TransactionGuard::begin(cx, request, &reruns))?;
            let result = N::__enter(task, guard.cx);
            let (flow, rerun) = at_once(guard.finish(result));
            let Some(Rerun::TakenKey(key, max_wait)) = rerun else {
                return flow;
            };
            if !N::__undo(task, cx, reruns.first_action)
                || !at_once(reruns.after_taken_key(cx, key, max_wait, false))?
            {
                return flow;
            }
        }
    }

    #[cfg(feature = "__sqlx")]
    async fn call_async<T: Task + Send, N: AsyncNext<T>>(
        &self,
        task: &mut T,
        cx: &mut RunContext,
        next: N,
    ) -> Flow {
        use super::internals::run_rest;

        crate::support::executor::boxed(async move {
            let mut reruns = Reruns::new(cx);
            loop {
                let request = self.request(cx, false)?;
                let guard = TransactionGuard::begin(cx, request, &reruns).await?;
                let result = run_rest!(next, task, guard.cx);
                let (flow, rerun) = guard.finish(result).await;
                if !runs_again::<T, N>(task, cx, rerun, &mut reruns).await? {
                    return flow;
                }
            }
        })
        .await
    }
}

/// Undoes what an async transaction that has ended did, and waits, if it is to run again. It says whether it is.
#[cfg(feature = "__sqlx")]
pub(super) async fn runs_again<T: Task + Send, N: AsyncNext<T>>(
    task: &mut T,
    cx: &mut RunContext,
    rerun: Option<Rerun>,
    reruns: &mut Reruns,
) -> Flow<bool> {
    Ok(match rerun {
        Some(Rerun::TakenKey(key, max_wait)) => {
            N::__undo(task, cx, reruns.first_action).await
                && reruns.after_taken_key(cx, key, max_wait, true).await?
        }
        Some(Rerun::Conflict(error, delay)) => match N::__rerun(task, cx, &error, delay) {
            Some(delay) => {
                N::__undo(task, cx, reruns.first_action).await
                    && reruns.after_conflict(cx, delay).await
            }
            None => false,
        },
        None => false,
    })
}
