//! What differs between sqlx's databases.

use std::sync::Arc;

use sqlx::{Connection, Database, Pool, SqlStr};

use crate::db::driver::Settings;
use crate::db::health::Health;
use crate::db::sql::{Access, Columns, Dialect, Statement};
use crate::ending::cause::Cause;

/// Runs a [`Statement`]. It is a macro, since the bounds of a generic function would be longer than it.
#[cfg(any(feature = "postgres", feature = "sqlite"))]
macro_rules! fetch {
    ($connection:expr, $statement:expr) => {{
        use sqlx::Row;
        use $crate::db::sql::Argument;

        let mut query = sqlx::query(sqlx::AssertSqlSafe($statement.0));
        for argument in $statement.1 {
            query = match argument {
                Argument::Text(text) => query.bind(text),
                Argument::Number(number) => query.bind(number),
                Argument::Bytes(bytes) => query.bind(bytes),
            };
        }
        let mut rows = Vec::new();
        for row in query.fetch_all($connection).await? {
            let columns = (0..row.len()).map(|index| row.try_get_unchecked(index));
            let columns = columns.map(|column| column.map(Option::unwrap_or_default));
            rows.push(Columns(columns.collect::<sqlx::Result<_>>()?));
        }
        Ok(rows)
    }};
}

#[cfg(any(feature = "postgres", feature = "sqlite"))]
pub(in crate::db) use fetch;

/// One of sqlx's databases.
pub(crate) trait SqlxDatabase: Database<Connection: Sync> {
    const DIALECT: Dialect;
    /// The call that gives a run its connection.
    const ACCESSOR: &'static str;
    /// Makes the open savepoint refuse writes.
    const READ_ONLY: &'static str;
    /// Allows writes again, if the end of the savepoint does not.
    const READ_WRITE: Option<&'static str>;
    /// Whether a failed statement spoils the transaction.
    const ABORTS: bool;
    /// Whether a transaction that may write locks out all others that would, from its start.
    const HAS_ONE_WRITER: bool;
    /// Whether the database is a server. sqlx then counts the depth as it queues each statement,
    /// and not later on a thread, and closing a connection loses no data.
    const IS_REMOTE: bool;

    fn execute(
        connection: &mut Self::Connection,
        sql: SqlStr,
    ) -> impl Future<Output = sqlx::Result<()>> + Send;

    fn fetch(
        connection: &mut Self::Connection,
        statement: Statement,
    ) -> impl Future<Output = sqlx::Result<Vec<Columns>>> + Send;

    /// Runs a statement that commits by itself, on a connection of this pool, within a time limit.
    fn fetch_alone(
        pool: &Pool<Self>,
        statement: Statement,
        access: Access,
    ) -> impl Future<Output = sqlx::Result<Vec<Columns>>> + Send;

    /// Whether these options lead to one database.
    fn is_same_database(
        one: &<Self::Connection as Connection>::Options,
        other: &<Self::Connection as Connection>::Options,
    ) -> bool;

    /// Begins a transaction. With a `mark`, others can tell from that number whether it is still open.
    fn begin(
        connection: &mut Self::Connection,
        pool: &Pool<Self>,
        settings: Settings,
        mark: Option<i64>,
    ) -> impl Future<Output = sqlx::Result<()>> + Send;

    /// Whether the connection refuses writes by a setting that outlives a transaction.
    fn is_read_only(
        _connection: &mut Self::Connection,
    ) -> impl Future<Output = sqlx::Result<bool>> + Send {
        async { Ok(false) }
    }

    /// Whether only running the whole transaction again can cure the error.
    fn is_conflict(_error: &Cause) -> bool {
        false
    }

    /// See [`Driver::has_lost_row`](crate::db::driver::Driver::has_lost_row).
    fn has_lost_row(_error: &sqlx::Error) -> bool {
        false
    }

    /// Whether a `COMMIT` that gave this error is known not to have gone through.
    fn is_refusal(error: &sqlx::Error) -> bool;

    /// Marks the transaction as rollback-only if the database ends it. `None` stops watching.
    fn watch(
        _connection: &mut Self::Connection,
        _state: Option<Arc<Health>>,
    ) -> impl Future<Output = sqlx::Result<()>> + Send {
        async { Ok(()) }
    }

    /// Marks the open transaction, with no wait, so that [`cancel`](Self::cancel) can find it.
    fn mark(
        _connection: &mut Self::Connection,
        _pool: &Pool<Self>,
        _settings: Settings,
    ) -> Option<i64> {
        None
    }

    /// Ends the running statement of the transaction with this mark, from another connection.
    fn cancel(_pool: &Pool<Self>, _mark: i64) -> impl Future<Output = sqlx::Result<()>> + Send {
        async { Ok(()) }
    }

    /// Whether the transaction that was begun is still open, on a database that cannot be
    /// [watched](Self::watch). It fails if a statement has spoiled the transaction.
    fn is_open(
        _connection: &mut Self::Connection,
    ) -> impl Future<Output = sqlx::Result<bool>> + Send {
        async { Ok(true) }
    }
}
