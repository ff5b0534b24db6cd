//! The pools through which the queue runs statements that commit by themselves.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use sqlx::Pool;

use crate::db::driver::Driver;
use crate::db::pooled::pool::sqlx_error;
use crate::db::pooled::writer_queue::Turn;
use crate::db::sql::{Columns, Statement};

/// A pool of the queue's, with what is particular to its database.
pub(super) trait QueuePool: Send + Sync {
    fn driver(&self) -> &dyn Driver;

    /// Whether only this pool is sure to reach the database.
    fn is_in_memory(&self) -> bool {
        false
    }

    /// The same database through a connection of its own, which waits for nothing on another runtime.
    fn on_own_connection(&self) -> Database;

    /// Waits for a turn to write, in a database that has only one writer.
    fn take_turn(&self) -> BoxFuture<'_, sqlx::Result<Option<Turn>>> {
        Box::pin(async { Ok(None) })
    }
}

/// A pool whose statements each commit by themselves.
pub(super) type Database = Arc<dyn QueuePool>;

impl dyn QueuePool {
    pub(super) async fn read(&self, statement: Statement) -> sqlx::Result<Vec<Columns>> {
        self.driver().query(statement).await.map_err(sqlx_error)
    }

    pub(super) async fn write(&self, statement: Statement) -> sqlx::Result<Vec<Columns>> {
        let _turn = self.take_turn().await?;
        self.read(statement).await
    }
}

/// A pool with the same settings and hooks, which connects on first use.
pub(super) fn pool_like<DB: sqlx::Database>(pool: &Pool<DB>, size: u32) -> Pool<DB> {
    let options = pool
        .options()
        .clone()
        .min_connections(0)
        .max_connections(size);
    options.connect_lazy_with((*pool.connect_options()).clone())
}
