//! SQLite's part in a transaction through sqlx.

use std::sync::Arc;

use sqlx::sqlite::SqliteTransactionManager;
use sqlx::{Executor, SqlSafeStr, SqlStr, Sqlite, SqlitePool};
use sqlx_core::transaction::TransactionManager;

use crate::db::pooled::database::Dialect;
use crate::middleware::internals::TransactionState;
use crate::middleware::transaction::{Source, Transaction};

impl Source for SqlitePool {}

impl Dialect for Sqlite {
    const READ_ONLY: &'static str = "PRAGMA query_only = ON";
    const READ_WRITE: Option<&'static str> = Some("PRAGMA query_only = OFF");
    const ABORTS: bool = false;
    const HAS_ONE_WRITER: bool = true;
    const IS_REMOTE: bool = false;

    async fn execute(connection: &mut Self::Connection, sql: SqlStr) -> sqlx::Result<()> {
        connection.execute(sql).await.map(drop)
    }

    fn isolation(_: &Transaction) -> u8 {
        crate::middleware::transaction::SERIALIZABLE
    }

    /// The write lock serves as the lock of every operation.
    async fn begin(
        connection: &mut Self::Connection,
        layer: &Transaction,
        _: Option<i64>,
    ) -> sqlx::Result<()> {
        let sql = if layer.is_read_only {
            "BEGIN"
        } else {
            "BEGIN IMMEDIATE"
        };
        SqliteTransactionManager::begin(connection, Some(sql.into_sql_str())).await
    }

    async fn is_read_only(connection: &mut Self::Connection) -> sqlx::Result<bool> {
        // SQLite reads this pragma as it prepares the statement, so that must not be kept.
        sqlx::query_scalar("PRAGMA query_only")
            .persistent(false)
            .fetch_one(connection)
            .await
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
                handle.set_rollback_hook(move || state.doom(crate::middleware::transaction::ENDED));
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
