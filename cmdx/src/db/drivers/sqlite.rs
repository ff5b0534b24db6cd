//! SQLite's part in a transaction through sqlx.

use std::sync::Arc;

use sqlx::sqlite::{SqliteConnectOptions, SqliteTransactionManager};
use sqlx::{Executor, SqlSafeStr, SqlStr, Sqlite, SqlitePool};
use sqlx_core::transaction::TransactionManager;

use crate::db::driver::Settings;
use crate::db::health::{ENDED, Health};
use crate::db::open::OpenTransaction;
use crate::db::pooled::database::{SqlxDatabase, fetch};
use crate::db::pooled::transaction::SqlxTransaction;
use crate::db::sql::{Access, Columns, Dialect, Statement};
use crate::{Flow, RunContext};

impl RunContext {
    /// The connection of the open SQLite transaction. See [`Transaction`](crate::middleware::Transaction).
    ///
    /// # Errors
    /// If none is open, if it has been rolled back, or in a concurrent step.
    pub fn sqlite(&mut self) -> Flow<&mut sqlx::SqliteConnection> {
        OpenTransaction::connection_of::<SqlitePool, SqlxTransaction<Sqlite>>(self)?.lend()
    }
}

impl SqlxDatabase for Sqlite {
    const DIALECT: Dialect = Dialect::Sqlite;
    const ACCESSOR: &'static str = "cx.sqlite()";
    const READ_ONLY: &'static str = "PRAGMA query_only = ON";
    const READ_WRITE: Option<&'static str> = Some("PRAGMA query_only = OFF");
    const ABORTS: bool = false;
    const HAS_ONE_WRITER: bool = true;
    const IS_REMOTE: bool = false;

    async fn execute(connection: &mut Self::Connection, sql: SqlStr) -> sqlx::Result<()> {
        connection.execute(sql).await.map(drop)
    }

    async fn fetch(
        connection: &mut Self::Connection,
        statement: Statement,
    ) -> sqlx::Result<Vec<Columns>> {
        fetch!(connection, statement)
    }

    /// The connection's `busy_timeout` is the time limit.
    async fn fetch_alone(
        pool: &SqlitePool,
        statement: Statement,
        access: Access,
    ) -> sqlx::Result<Vec<Columns>> {
        let mut connection = pool.acquire().await?;
        if access == Access::Durable {
            // Only cmdx's own connections ask for this. A hook of the pool's may have lowered it.
            connection.execute("PRAGMA synchronous = FULL").await?;
        }
        Self::fetch(&mut connection, statement).await
    }

    fn is_same_database(one: &SqliteConnectOptions, other: &SqliteConnectOptions) -> bool {
        one.get_filename() == other.get_filename()
    }

    /// The write lock serves as the mark of every transaction.
    async fn begin(
        connection: &mut Self::Connection,
        _: &SqlitePool,
        settings: Settings,
        _: Option<i64>,
    ) -> sqlx::Result<()> {
        let sql = if settings.is_read_only {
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
        health: Option<Arc<Health>>,
    ) -> sqlx::Result<()> {
        let mut handle = connection.lock_handle().await?;
        match health {
            Some(health) => {
                handle.set_rollback_hook(move || health.mark_rollback_only(ENDED));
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
