//! [`Fence`]. Its tables are described in `docs/formats.md`.

use std::fmt;
use std::sync::{Arc, Mutex};

use super::interface::{Queue, QueueResult, StoredJob};
use crate::Flow;
use crate::db::driver::{Connection, Driver};
use crate::db::operation::expired;
use crate::db::pooled::own::OwnDatabase;
use crate::db::sql::{Access, Argument, Columns, Statement};
use crate::support::waiting::lock;

/// The most rows that one sweep takes from each table.
const BATCH: usize = 1000;

const TAKEN: &str = "a worker has taken one of its undos";

/// The table `cmdx_undo_fences`, in which an operation's commit and a worker race for each durable undo.
///
/// The commit inserts "cancelled", and a worker inserts "taken". The winner then looks the undo up, and has lost after
/// all if that is gone: the other's row may have been swept, but only after the undo was deleted.
#[derive(Clone)]
pub struct Fence(Arc<Tables>);

pub(in crate::jobs) struct Tables {
    /// The operations' database.
    pub(in crate::jobs) database: OwnDatabase,
    /// The schema of the tables, ready for SQL.
    pub(in crate::jobs) schema: String,
    /// Whether that has the table in which commits of the first format cancel undos.
    pub(in crate::jobs) has_markers: bool,
    /// The second database that has the undos, on SQLite.
    pub(in crate::jobs) undo_file: Option<OwnDatabase>,
    /// The id after which the next sweep starts.
    pub(in crate::jobs) cursor: Mutex<String>,
}

impl Fence {
    pub(in crate::jobs) fn new(tables: Tables) -> Self {
        Self(Arc::new(tables))
    }

    /// The statement that makes the table in this schema.
    pub(in crate::jobs) fn create(schema: &str) -> String {
        format!(
            "CREATE TABLE IF NOT EXISTS {schema}.cmdx_undo_fences (
                id TEXT PRIMARY KEY, state TEXT NOT NULL, looks BIGINT NOT NULL DEFAULT 0)"
        )
    }

    pub(super) fn tables(&self) -> &Tables {
        &self.0
    }

    pub(in crate::jobs) fn database(&self) -> &OwnDatabase {
        &self.0.database
    }

    fn table(&self, name: &str) -> String {
        format!("{}.cmdx_undo_{name}", self.0.schema)
    }

    async fn query(
        &self,
        sql: String,
        arguments: impl Into<Vec<Argument>>,
        access: Access,
    ) -> sqlx::Result<Vec<Columns>> {
        self.0
            .database
            .query(Statement(sql, arguments.into()), access)
            .await
    }

    /// Whether the `condition` holds for `$1`, which is the undo's id. Only an answer that names the undo counts.
    async fn holds(&self, undo: &StoredJob, condition: &str) -> QueueResult<bool> {
        let sql = format!("SELECT $1, CASE WHEN {condition} THEN 'yes' END");
        Ok(answer_for(
            undo,
            self.query(sql, [undo.id.as_str().into()], Access::Read)
                .await?,
        )? == "yes")
    }

    /// Cancels the undos in their operation's transaction. It fails if a worker has one of those that are `required`.
    pub(in crate::jobs) async fn cancel(
        &self,
        queue: &dyn Queue,
        (driver, connection): (&dyn Driver, &mut dyn Connection),
        required: &[String],
        others: &[String],
    ) -> Flow {
        let sql = format!(
            "INSERT INTO {} (id, state) SELECT item.value, 'cancelled' FROM {} WHERE true
            ON CONFLICT DO NOTHING RETURNING id",
            self.table("fences"),
            driver.dialect().strings("$1")
        );
        let ids = Argument::list(required.iter().chain(others));
        let won = match connection.query(Statement(sql, vec![ids])).await {
            Err(error) if driver.has_lost_row(&error) => return Err(expired(TAKEN)),
            rows => Vec::from_iter(rows?.iter().map(|row| row.text(0))),
        };
        let is_lost = |found| !lacking(required, found).is_empty();
        if is_lost(won) || !required.is_empty() && is_lost(queue.find_undos(required).await?) {
            return Err(expired(TAKEN));
        }
        Ok(())
    }

    /// Whether the undo's operation has a transaction open. On SQLite, [`take`](Self::take) waits for that instead.
    pub(super) async fn is_live(&self, undo: &StoredJob) -> QueueResult<bool> {
        #[cfg(feature = "postgres")]
        if self.0.database.dialect() == crate::db::sql::Dialect::Postgres {
            use crate::db::{drivers::postgres::mark, operation::Operation};

            let operation = ulid::Ulid::from_string(undo.operation.as_deref().unwrap_or_default());
            let mark = Operation::mark(operation.map_or(0, |id| id.0));
            return Ok(!self.holds(undo, &mark::is_free(&mark.to_string())).await?);
        }
        let _ = undo;
        Ok(false)
    }

    /// Says whether the undo is to run, and from then on its operation cannot commit.
    pub(super) async fn take(&self, queue: &dyn Queue, undo: &StoredJob) -> QueueResult<bool> {
        // It writes even if it loses, which puts the winner's commit on disk before the undo is deleted.
        let sql = format!(
            "INSERT INTO {} AS fence (id, state) VALUES ($1, 'taken')
            ON CONFLICT (id) DO UPDATE SET looks = fence.looks + 1 RETURNING id, state",
            self.table("fences")
        );
        let rows = self
            .query(sql, [undo.id.as_str().into()], Access::Durable)
            .await?;
        let is_marked = format!(
            "EXISTS (SELECT 1 FROM {} WHERE id = $1)",
            self.table("markers")
        );
        if answer_for(undo, rows)? != "taken"
            || undo.has_marker && self.holds(undo, &is_marked).await?
        {
            return Ok(false);
        }
        Ok(queue
            .find_undos(std::slice::from_ref(&undo.id))
            .await?
            .contains(&undo.id))
    }

    /// Whether undos are stored apart from the operations, so that a power cut can take back a commit and keep the
    /// deletion of an undo that came after it.
    pub(in crate::jobs) fn needs_sync(&self) -> bool {
        self.0.undo_file.is_some()
    }

    /// Returns once each earlier transaction is on disk or gone for good. Only a write shows that: a writer that was
    /// killed inside its fsync leaves a commit that appears after the next crash, unless another is written over it.
    pub(in crate::jobs) async fn sync(&self) -> sqlx::Result<()> {
        if self.needs_sync() {
            let sql = format!(
                "INSERT INTO {} VALUES (1, 1) ON CONFLICT DO UPDATE SET count = count + 1",
                self.table("probes")
            );
            self.query(sql, [], Access::Durable).await?;
        }
        Ok(())
    }

    /// Deletes some of the undos that commits have cancelled, and then the rows whose undos are gone. It says whether
    /// there may be more.
    pub(super) async fn sweep(&self, queue: &dyn Queue) -> QueueResult<bool> {
        let after = lock(&self.0.cursor).clone();
        let sql = format!(
            "SELECT id, state FROM {} WHERE id > $1 ORDER BY id LIMIT {BATCH}",
            self.table("fences")
        );
        let rows = self
            .query(sql, [after.as_str().into()], Access::Read)
            .await?;
        let last = rows.get(BATCH - 1).map(|row| row.text(0));
        let mut has_more = self.sweep_rows(queue, "fences", &rows).await? && last.is_some();
        *lock(&self.0.cursor) = last.unwrap_or_default();
        if self.0.has_markers {
            let sql = format!(
                "SELECT id, 'cancelled' FROM {} LIMIT {BATCH}",
                self.table("markers")
            );
            let rows = self.query(sql, [], Access::Read).await?;
            has_more |= self.sweep_rows(queue, "markers", &rows).await? && rows.len() == BATCH;
        }
        Ok(has_more)
    }

    /// Says whether it has deleted any.
    async fn sweep_rows(
        &self,
        queue: &dyn Queue,
        table: &str,
        rows: &[Columns],
    ) -> QueueResult<bool> {
        if rows.is_empty() {
            return Ok(false);
        }
        let cancelled = rows.iter().filter(|row| row.bytes(1) == b"cancelled");
        let cancelled = Vec::from_iter(cancelled.map(|row| row.text(0)));
        if !cancelled.is_empty() {
            self.sync().await?;
            queue.delete_undos(&cancelled).await?;
        }
        let ids = Vec::from_iter(rows.iter().map(|row| row.text(0)));
        let gone = lacking(&ids, queue.find_undos(&ids).await?);
        if gone.is_empty() {
            return Ok(false);
        }
        self.count_sweep().await?;
        let sql = format!(
            "DELETE FROM {} WHERE {}",
            self.table(table),
            self.0.database.dialect().is_in("id", "$1")
        );
        self.query(sql, [Argument::list(gone)], Access::Write)
            .await?;
        Ok(true)
    }

    /// Counts a sweep in the undo file and then in the database, so that an older copy of that file shows itself.
    async fn count_sweep(&self) -> sqlx::Result<()> {
        if let Some(file) = &self.0.undo_file {
            let raise = format!(
                "UPDATE {} SET count = count + 1 RETURNING CAST(count AS TEXT)",
                self.table("sweeps")
            );
            let rows = file
                .query(Statement(raise, Vec::new()), Access::Durable)
                .await?;
            let count: i64 = rows.first().ok_or(sqlx::Error::RowNotFound)?.number(0);
            let follow = format!("UPDATE {} SET count = max(count, $1)", self.table("sweeps"));
            self.query(follow, [count.into()], Access::Write).await?;
        }
        Ok(())
    }
}

/// The second column of the row whose first is the undo's id.
fn answer_for(undo: &StoredJob, rows: Vec<Columns>) -> QueueResult<String> {
    let row = rows
        .first()
        .filter(|row| row.bytes(0) == undo.id.as_bytes());
    Ok(row
        .ok_or("the database's answer does not name the undo")?
        .text(1))
}

/// Those of the ids that were not found.
fn lacking(ids: &[String], mut found: Vec<String>) -> Vec<&String> {
    found.sort_unstable();
    ids.iter()
        .filter(|id| found.binary_search(id).is_err())
        .collect()
}

impl fmt::Debug for Fence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Fence").field(&self.table("fences")).finish()
    }
}
