//! Postgres's part in a transaction through sqlx.

use sqlx::error::DatabaseError;
use sqlx::postgres::{PgDatabaseError, PgSeverity, PgTransactionManager};
use sqlx::{AssertSqlSafe, Executor, PgPool, Postgres, Row, SqlSafeStr, SqlStr};
use sqlx_core::transaction::TransactionManager;

use super::dialect::Dialect;
use super::{Isolation, Source, Transaction};
use crate::middleware::internals::Cause;

impl Source for PgPool {}

impl Dialect for Postgres {
    const READ_ONLY: &'static str = "SET TRANSACTION READ ONLY";
    const READ_WRITE: Option<&'static str> = None;
    const ABORTS: bool = true;
    const HAS_ONE_WRITER: bool = false;
    const IS_REMOTE: bool = true;

    async fn execute(connection: &mut Self::Connection, sql: SqlStr) -> sqlx::Result<()> {
        connection.execute(sql).await.map(drop)
    }

    fn isolation(layer: &Transaction) -> u8 {
        layer.isolation.unwrap_or(Isolation::ReadCommitted) as u8
    }

    /// It sends no query, since that would keep `work` from using `SET TRANSACTION`.
    async fn begin(connection: &mut Self::Connection, layer: &Transaction) -> sqlx::Result<()> {
        let level = match layer.isolation {
            None => "",
            Some(Isolation::ReadCommitted) => " ISOLATION LEVEL READ COMMITTED",
            Some(Isolation::RepeatableRead) => " ISOLATION LEVEL REPEATABLE READ",
            Some(Isolation::Serializable) => " ISOLATION LEVEL SERIALIZABLE",
        };
        let sql = format!("BEGIN{level}; SET LOCAL cmdx.transaction = 'open'");
        PgTransactionManager::begin(connection, Some(AssertSqlSafe(sql).into_sql_str())).await
    }

    fn is_conflict(error: &Cause) -> bool {
        // An `#[error(transparent)]` variant hides the `sqlx::Error`, but not that error's source.
        let hidden = || Some(&**error.find::<Box<dyn DatabaseError>>()?);
        let database = error
            .find()
            .and_then(sqlx::Error::as_database_error)
            .or_else(hidden);
        matches!(
            database.and_then(|error| error.code()).as_deref(),
            Some("40001" | "40P01")
        )
    }

    /// A server that is going down may say so after it has committed. SQLSTATE 40003 and class 08
    /// say that the server, or a proxy before it, does not know either.
    fn is_refusal(error: &sqlx::Error) -> bool {
        let error = error
            .as_database_error()
            .and_then(|error| error.try_downcast_ref::<PgDatabaseError>());
        error.is_some_and(|error| {
            let is_unknown = error.code() == "40003" || error.code().starts_with("08");
            error.severity() == PgSeverity::Error && !is_unknown
        })
    }

    /// The setting from `begin` ends with its transaction, even if a script has begun another.
    async fn is_open(connection: &mut Self::Connection) -> sqlx::Result<bool> {
        let rows = connection.fetch_all("SHOW cmdx.transaction").await?;
        Ok(rows
            .first()
            .is_some_and(|row| matches!(row.try_get(0), Ok("open"))))
    }
}
