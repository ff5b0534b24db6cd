//! [`Transaction`].

#[cfg(any(feature = "sqlite", feature = "postgres"))]
mod awaiting;
#[cfg(feature = "rusqlite")]
pub(super) mod blocking;

use std::any::Any;
use std::sync::Arc;

use crate::MissingValue;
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
/// The pool comes from [`new`](Self::new), or else from the context. A nested task with this layer
/// gets a savepoint, so its failure leaves its parent's writes intact.
///
/// A rejected commit is raised, and [`Error::report`](crate::Error::report) has the finished run,
/// so that the caller can undo effects outside the database. A panic or a dropped future rolls
/// back; a future dropped during the commit may have committed. SQLite transactions begin
/// `IMMEDIATE`, so writers queue rather than deadlock.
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
pub struct Transaction(Option<Arc<dyn Any + Send + Sync>>);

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
        Self(Some(Arc::new(source)))
    }

    fn source<S: Source>(&self, cx: &RunContext) -> Flow<S> {
        let Some(own) = &self.0 else {
            return Ok(cx.require().cloned()?);
        };
        let wrong_colour =
            "sqlx pools serve async tasks, and a `SharedConnection` serves sync ones";
        Ok(own.downcast_ref().cloned().ok_or(wrong_colour)?)
    }

    #[cfg(feature = "rusqlite")]
    fn call<T: Task>(&self, task: &mut T, cx: &mut RunContext, next: impl Next<T>) -> Flow {
        blocking::run(&self.source(cx)?, cx, |cx| next.run(task, cx))
    }

    #[cfg(any(feature = "sqlite", feature = "postgres"))]
    async fn call_async<T: Task + Send>(
        &self,
        task: &mut T,
        cx: &mut RunContext,
        next: impl AsyncNext<T>,
    ) -> Flow {
        let mut scope = awaiting::begin(self, cx)?.await?;
        let cx = scope.context();
        let result = next.run(task, cx).await;
        scope.finish(result).await
    }
}

fn commits(result: &Flow<Status>) -> bool {
    matches!(result, Ok(Status::Success | Status::Skipped))
}

/// The error of `cx.sqlite()` and its like, outside a transaction.
fn not_open(_: MissingValue) -> Halt {
    "no transaction is open on this database: add `register!(middleware, Transaction);` to the \
     task or its stack"
        .into()
}

/// Raised in place of a commit, if it is unknown which of a nested run's writes remain.
const IN_DOUBT: &str =
    "a nested task's savepoint could not be closed, so this transaction cannot commit";
