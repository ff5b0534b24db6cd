//! What differs between sqlx's databases.

use std::sync::Arc;

use sqlx::{Database, Pool, SqlStr};

use crate::middleware::internals::{Cause, TransactionState};
use crate::middleware::transaction::Transaction;

pub(crate) trait Dialect: Database<Connection: Sync> {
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

    /// The isolation that the layer's transaction is known to have.
    fn isolation(layer: &Transaction) -> u8;

    /// With a `lock`, others can tell from that number whether the transaction is still open.
    fn begin(
        connection: &mut Self::Connection,
        layer: &Transaction,
        lock: Option<i64>,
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

    /// Whether a `COMMIT` that gave this error is known not to have gone through.
    fn is_refusal(error: &sqlx::Error) -> bool;

    /// Dooms the transaction if the database ends it. `None` stops watching.
    fn watch(
        _connection: &mut Self::Connection,
        _state: Option<Arc<TransactionState>>,
    ) -> impl Future<Output = sqlx::Result<()>> + Send {
        async { Ok(()) }
    }

    /// Marks the open transaction, with no wait, so that [`cancel`](Self::cancel) can find it.
    fn mark(_connection: &mut Self::Connection) -> Option<i64> {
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
