//! Postgres's part in a transaction through sqlx.

pub(crate) mod alone;
pub(crate) mod lock;
pub(crate) mod mark;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use sqlx::error::DatabaseError;
use sqlx::postgres::{PgConnectOptions, PgDatabaseError, PgSeverity, PgTransactionManager};
use sqlx::{
    AssertSqlSafe, Connection, Executor, PgConnection, PgPool, Postgres, Row, SqlSafeStr, SqlStr,
};
use sqlx_core::transaction::TransactionManager;

use crate::db::driver::{Isolation, Settings};
use crate::db::open::OpenTransaction;
use crate::db::pooled::database::{SqlxDatabase, fetch};
use crate::db::pooled::transaction::SqlxTransaction;
use crate::db::sql::{Access, Columns, Dialect, Statement};
use crate::ending::cause::Cause;
use crate::{Flow, RunContext};

use futures_util::FutureExt;

/// Has the server end a statement whose client has gone. It would otherwise run it to its end.
const WATCH_CLIENT: &str = "; SET LOCAL client_connection_check_interval = 250";

/// Whether a server has refused [`WATCH_CLIENT`], as those on Windows do.
static CANNOT_WATCH_CLIENT: AtomicBool = AtomicBool::new(false);

async fn begin_with(connection: &mut PgConnection, sql: String) -> sqlx::Result<()> {
    PgTransactionManager::begin(connection, Some(AssertSqlSafe(sql).into_sql_str())).await
}

fn has_code(error: &sqlx::Error, codes: &[&str]) -> bool {
    let code = error.as_database_error().and_then(DatabaseError::code);
    code.is_some_and(|code| codes.contains(&&*code))
}

impl RunContext {
    /// The connection of the open Postgres transaction. See [`Transaction`](crate::middleware::Transaction).
    ///
    /// # Errors
    /// If none is open, if it has been rolled back, or in a concurrent step.
    pub fn postgres(&mut self) -> Flow<&mut PgConnection> {
        OpenTransaction::connection_of::<PgPool, SqlxTransaction<Postgres>>(self)?.lend()
    }
}

impl SqlxDatabase for Postgres {
    const DIALECT: Dialect = Dialect::Postgres;
    const ACCESSOR: &'static str = "cx.postgres()";
    const READ_ONLY: &'static str = "SET TRANSACTION READ ONLY";
    const READ_WRITE: Option<&'static str> = None;
    const ABORTS: bool = true;
    const HAS_ONE_WRITER: bool = false;
    const IS_REMOTE: bool = true;

    async fn execute(connection: &mut Self::Connection, sql: SqlStr) -> sqlx::Result<()> {
        connection.execute(sql).await.map(drop)
    }

    async fn fetch(
        connection: &mut Self::Connection,
        statement: Statement,
    ) -> sqlx::Result<Vec<Columns>> {
        fetch!(connection, statement)
    }

    async fn fetch_alone(
        pool: &PgPool,
        statement: Statement,
        access: Access,
    ) -> sqlx::Result<Vec<Columns>> {
        alone::transaction(pool, access, |open| Box::pin(Self::fetch(open, statement))).await
    }

    fn is_same_database(one: &PgConnectOptions, other: &PgConnectOptions) -> bool {
        let [one, other] = [one, other].map(|own| {
            let name = own.get_database().unwrap_or(own.get_username());
            (own.get_host(), own.get_socket(), own.get_port(), name)
        });
        one == other
    }

    /// It sends no query but the `mark`, since that would keep `work` from using `SET TRANSACTION`.
    async fn begin(
        connection: &mut Self::Connection,
        pool: &PgPool,
        settings: Settings,
        mark: Option<i64>,
    ) -> sqlx::Result<()> {
        let level = match settings.isolation {
            None => "",
            Some(Isolation::ReadCommitted) => " ISOLATION LEVEL READ COMMITTED",
            Some(Isolation::RepeatableRead) => " ISOLATION LEVEL REPEATABLE READ",
            Some(Isolation::Serializable) => " ISOLATION LEVEL SERIALIZABLE",
        };
        let mut sql = format!("BEGIN{level}; SET LOCAL cmdx.transaction = 'open'");
        if settings.isolation.is_none() {
            mark::learn_default_isolation(connection, pool).await?;
        }
        sql.extend(mark.map(|mark| format!("; {}", mark::set(mark, pool, settings))));
        if connection.server_version_num() >= Some(140_000) && !CANNOT_WATCH_CLIENT.load(Relaxed) {
            match begin_with(connection, [&sql, WATCH_CLIENT].concat()).await {
                Err(error) if has_code(&error, &["22023", "42704"]) => connection.ping().await?,
                result => return result,
            }
            CANNOT_WATCH_CLIENT.store(true, Relaxed);
        }
        begin_with(connection, sql).await
    }

    /// One poll sends the statement, and the next one goes out with no wait for its answer.
    fn mark(connection: &mut Self::Connection, pool: &PgPool, settings: Settings) -> Option<i64> {
        let mark = (uuid::Uuid::now_v7().as_u64_pair().1 as i64) & i64::MAX;
        let sql = mark::set(mark, pool, settings);
        connection.execute(AssertSqlSafe(sql)).now_or_never();
        Some(mark)
    }

    /// It opens a connection of its own, since the pool may have none to spare.
    async fn cancel(pool: &PgPool, mark: i64) -> sqlx::Result<()> {
        let mut connection = PgConnection::connect_with(&pool.connect_options()).await?;
        connection
            .execute(AssertSqlSafe(mark::cancel(mark)))
            .await?;
        connection.close().await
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

    /// Above `READ COMMITTED`, `ON CONFLICT` fails if the row that it meets has changed since the snapshot. The
    /// code is that of any serialization failure, so only the routine's name tells them apart.
    fn has_lost_row(error: &sqlx::Error) -> bool {
        let own = error
            .as_database_error()
            .and_then(|error| error.try_downcast_ref::<PgDatabaseError>());
        own.is_some_and(|own| {
            own.code() == "40001"
                && matches!(
                    own.routine(),
                    Some("ExecCheckTupleVisible" | "ExecOnConflictUpdate")
                )
        })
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
