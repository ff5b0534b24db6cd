//! What differs between sqlx's databases.

use std::sync::Arc;

use sqlx::{Database, Executor, SqlStr};

use super::{Source, Transaction};
use crate::middleware::internals::Cause;
use crate::middleware::internals::TransactionState;

pub(crate) trait Dialect: Database<Connection: Sync> {
    /// Makes the open savepoint refuse writes.
    const READ_ONLY: &'static str;
    /// Allows writes again, if the end of the savepoint does not.
    const READ_WRITE: Option<&'static str>;
    /// Whether a failed statement spoils the transaction.
    const ABORTS: bool;
    /// Whether a transaction that may write locks out all others that would, from its start.
    const HAS_ONE_WRITER: bool;

    fn execute(
        connection: &mut Self::Connection,
        sql: SqlStr,
    ) -> impl Future<Output = sqlx::Result<()>> + Send;

    /// The statement that begins a transaction, and the isolation that it is known to have.
    fn begin(layer: &Transaction) -> (String, u8);

    /// Whether only running the whole transaction again can cure the error.
    fn is_conflict(_error: &Cause) -> bool {
        false
    }

    /// Whether a `COMMIT` that gave this error is known not to have gone through.
    fn is_refusal(error: &sqlx::Error) -> bool;

    /// Dooms the transaction if the database ends it. `None` stops watching.
    fn watch(
        _connection: &mut Self::Connection,
        _state: Option<Arc<TransactionState>>,
    ) -> impl Future<Output = sqlx::Result<()>> + Send {
        async { Ok(()) }
    }
}

#[cfg(feature = "sqlite")]
impl Source for sqlx::SqlitePool {}

#[cfg(feature = "sqlite")]
impl Dialect for sqlx::Sqlite {
    const READ_ONLY: &'static str = "PRAGMA query_only = ON";
    const READ_WRITE: Option<&'static str> = Some("PRAGMA query_only = OFF");
    const ABORTS: bool = false;
    const HAS_ONE_WRITER: bool = true;

    async fn execute(connection: &mut Self::Connection, sql: SqlStr) -> sqlx::Result<()> {
        connection.execute(sql).await.map(drop)
    }

    fn begin(layer: &Transaction) -> (String, u8) {
        let sql = if layer.is_read_only {
            "BEGIN"
        } else {
            "BEGIN IMMEDIATE"
        };
        (sql.to_owned(), super::SERIALIZABLE)
    }

    fn is_refusal(error: &sqlx::Error) -> bool {
        error.as_database_error().is_some()
    }

    async fn watch(
        connection: &mut Self::Connection,
        state: Option<Arc<TransactionState>>,
    ) -> sqlx::Result<()> {
        let mut handle = connection.lock_handle().await?;
        match state {
            Some(state) => {
                handle.set_rollback_hook(move || state.doom(super::ENDED));
                // Once the transaction is gone, each write would commit by itself.
                handle.set_commit_hook(|| false);
            }
            None => {
                handle.remove_rollback_hook();
                handle.remove_commit_hook();
            }
        }
        Ok(())
    }
}

#[cfg(feature = "postgres")]
impl Source for sqlx::PgPool {}

#[cfg(feature = "postgres")]
impl Dialect for sqlx::Postgres {
    const READ_ONLY: &'static str = "SET TRANSACTION READ ONLY";
    const READ_WRITE: Option<&'static str> = None;
    const ABORTS: bool = true;
    const HAS_ONE_WRITER: bool = false;

    async fn execute(connection: &mut Self::Connection, sql: SqlStr) -> sqlx::Result<()> {
        connection.execute(sql).await.map(drop)
    }

    fn begin(layer: &Transaction) -> (String, u8) {
        use super::Isolation;

        let level = match layer.isolation {
            None => "",
            Some(Isolation::ReadCommitted) => " ISOLATION LEVEL READ COMMITTED",
            Some(Isolation::RepeatableRead) => " ISOLATION LEVEL REPEATABLE READ",
            Some(Isolation::Serializable) => " ISOLATION LEVEL SERIALIZABLE",
        };
        (
            format!("BEGIN{level}"),
            layer.isolation.unwrap_or(Isolation::ReadCommitted) as u8,
        )
    }

    fn is_conflict(error: &Cause) -> bool {
        let database = error
            .find::<sqlx::Error>()
            .and_then(sqlx::Error::as_database_error);
        matches!(
            database.and_then(|error| error.code()).as_deref(),
            Some("40001" | "40P01")
        )
    }

    /// A server that is going down may say so after it has committed.
    fn is_refusal(error: &sqlx::Error) -> bool {
        use sqlx::postgres::{PgDatabaseError, PgSeverity};

        let error = error
            .as_database_error()
            .and_then(|error| error.try_downcast_ref::<PgDatabaseError>());
        error.is_some_and(|error| error.severity() == PgSeverity::Error)
    }
}
