//! Where the jobs and the undos of one database are kept.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use futures_util::future::BoxFuture;

use super::insert;
use super::table::{COLUMNS, IS_STUCK, Table, UNDO_QUEUES, ids, job_of};
use crate::db::sql::{Access, Argument, Statement};
use crate::jobs::engine::{Fence, NewJob, Queue, QueueResult, Side, StoredJob};
use crate::{Flow, RunContext};

/// A pool that can hold jobs.
#[diagnostic::on_unimplemented(
    message = "`Jobs` cannot use a `{Self}`",
    note = "it takes a `SqlitePool` or a `PgPool`, with cmdx's `apalis-sqlite` or `apalis-postgres` feature"
)]
pub trait Source: Sync {
    #[doc(hidden)]
    fn open(&self) -> BoxFuture<'_, sqlx::Result<Arc<Store>>>;
}

/// The tables of one database. None uses a connection of the application's pool, unless the database is in memory.
pub struct Store {
    /// The application's database, with the jobs.
    pub(super) main: Table,
    /// The undos, if they are in another database.
    pub(super) undo_file: Option<Table>,
    /// The undos, for the operations that write and look up theirs.
    pub(super) undo_writer: Table,
    pub(super) fence: Fence,
}

impl Store {
    /// The undos, for the worker.
    pub(super) fn undos(&self) -> &Table {
        self.undo_file.as_ref().unwrap_or(&self.main)
    }

    pub(super) fn tables(&self) -> impl Iterator<Item = &Table> {
        [&self.main].into_iter().chain(&self.undo_file)
    }

    /// Runs the statement with this `start` on the undos with these ids.
    async fn with_undos(&self, start: &str, ids: &[String]) -> QueueResult<Vec<String>> {
        let table = &self.undo_writer;
        let sql = format!(
            "{start} FROM {} WHERE {}",
            table.phrases().jobs,
            table.is_in("id", "$1")
        );
        let rows = table
            .0
            .query(Statement(sql, vec![Argument::list(ids)]), Access::Durable)
            .await?;
        Ok(self::ids(rows))
    }
}

impl Queue for Store {
    fn name(&self) -> &'static str {
        "`Jobs`"
    }

    fn add<'a>(&'a self, cx: &'a mut RunContext, job: NewJob) -> BoxFuture<'a, Flow> {
        Box::pin(insert::add(cx, job))
    }

    /// Its key is its operation and then a number, so that an index has one operation's undos in their order.
    fn add_undo(&self, mut undo: NewJob) -> BoxFuture<'_, QueueResult<String>> {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Box::pin(async move {
            let (id, database) = (insert::new_id(), &self.undo_writer.0);
            undo.queue = UNDO_QUEUES[0].to_owned();
            undo.key = undo
                .operation
                .as_ref()
                .map(|own| format!("{own}{:020}", NEXT.fetch_add(1, Relaxed)));
            database
                .query(
                    insert::statement(&id, &undo, database.dialect(), ""),
                    Access::Durable,
                )
                .await?;
            Ok(id)
        })
    }

    fn find_undos<'a>(&'a self, ids: &'a [String]) -> BoxFuture<'a, QueueResult<Vec<String>>> {
        Box::pin(self.with_undos("SELECT id", ids))
    }

    fn delete_undos<'a>(&'a self, ids: &'a [String]) -> BoxFuture<'a, QueueResult<()>> {
        Box::pin(async move { self.with_undos("DELETE", ids).await.map(drop) })
    }

    fn neighbours<'a>(
        &'a self,
        undo: &'a StoredJob,
        side: Side,
        limit: u32,
    ) -> BoxFuture<'a, QueueResult<Vec<StoredJob>>> {
        Box::pin(async move {
            let operation = undo.operation.clone().unwrap_or_default();
            let (above, below, order) = match side {
                Side::Earlier => (operation, undo.key.clone(), "DESC"),
                Side::Later => (undo.key.clone(), operation + &"9".repeat(21), "ASC"),
            };
            let sql = format!(
                "SELECT {COLUMNS} FROM {} WHERE job_type = $1 AND idempotency_key > $2 AND idempotency_key < $3
                AND NOT {IS_STUCK} ORDER BY idempotency_key {order} LIMIT {limit}",
                self.undos().phrases().jobs
            );
            let rows = self
                .undos()
                .read(
                    sql,
                    [&undo.queue, &above, &below].map(|own| Argument::from(&**own)),
                )
                .await?;
            Ok(rows.iter().map(job_of).collect())
        })
    }
}
