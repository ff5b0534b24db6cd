//! All the SQL on apalis's tables, apart from the few expressions in [`Phrases`].
//!
//! apalis's own statements cannot postpone or delete a job, and count a worker's death as an attempt.
//! The rows stay as apalis's workers and tools read them.

use std::time::Duration;

use serde::Serialize;
use serde_json::Value;

use super::database::Database;
use super::phrases::{Phrases, milliseconds};

use crate::Flow;
use crate::db::open::OpenTransaction;
use crate::db::sql::{Argument, Columns, Dialect, Statement};

/// The queue of all undos.
pub(super) const UNDO_QUEUE: &str = "cmdx:undo";
/// Starts each key that is freed when its job starts. A key that apalis wrote stays.
pub(super) const UNIQUE: &str = "cmdx:unique:";
/// The most rows that one round of tidying takes.
pub(super) const BATCH: usize = 1000;

const COLUMNS: &str =
    "id, job_type, job, idempotency_key, CAST(attempts AS TEXT), CAST(max_attempts AS TEXT)";
/// apalis's own workers leave a job with no attempts left as `Failed`.
const IS_STUCK: &str = "(status = 'Killed' OR (status = 'Failed' AND attempts >= max_attempts))";

/// A job to add.
pub(super) struct NewJob {
    pub(super) id: String,
    pub(super) queue: String,
    pub(super) payload: Vec<u8>,
    pub(super) key: Option<String>,
    pub(super) delay: Duration,
    pub(super) attempts: u32,
}

/// A job as it is stored.
pub(super) struct Job {
    pub(super) id: String,
    pub(super) queue: String,
    pub(super) payload: Vec<u8>,
    pub(super) key: String,
    /// How many attempts it has spent, and how many it has in all.
    pub(super) failures: u32,
    pub(super) attempts: u32,
}

/// What becomes of a job that a worker has had.
#[derive(Serialize)]
pub(super) struct Ending {
    pub(super) id: String,
    pub(super) status: Status,
    pub(super) failures: u32,
    /// In milliseconds.
    pub(super) delay: i64,
    /// `None` keeps the last result.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) result: Option<Result<Value, String>>,
}

/// The values of the column `status` that a job can end in.
#[derive(Clone, Copy, Serialize)]
pub(super) enum Status {
    Pending,
    Failed,
    Done,
    Killed,
}

impl Job {
    fn new(row: &Columns) -> Self {
        Self {
            id: row.text(0),
            queue: row.text(1),
            payload: row.bytes(2).to_vec(),
            key: row.text(3),
            failures: row.text(4).parse().unwrap_or(0),
            attempts: row.text(5).parse().unwrap_or(0),
        }
    }

    pub(super) fn is_undo(&self) -> bool {
        self.queue == UNDO_QUEUE
    }
}

impl NewJob {
    fn insert(&self, phrases: &Phrases, end: &str) -> Statement {
        let Phrases {
            jobs, no_metadata, ..
        } = phrases;
        let run_at = (phrases.after)("$6");
        Statement(
            format!(
                "INSERT INTO {jobs} (id, job_type, job, idempotency_key, max_attempts, run_at, metadata)
                SELECT $1, $2, $3, $4, $5, {run_at}, {no_metadata} {end}"
            ),
            vec![
                self.id.as_str().into(),
                self.queue.as_str().into(),
                Argument::Bytes(self.payload.clone()),
                Argument::Text(self.key.clone()),
                Argument::Number(self.attempts.min(i32::MAX as u32).into()),
                Argument::Number(milliseconds(self.delay)),
            ],
        )
    }

    /// Adds the job in an open transaction, unless its key is taken.
    pub(super) async fn add(&self, open: &mut OpenTransaction) -> Flow {
        let dialect = open.state.driver.dialect();
        let end = match (dialect, &self.key) {
            (_, None) => "",
            (Dialect::Sqlite, _) => "WHERE true ON CONFLICT DO NOTHING",
            (Dialect::Postgres, _) => return self.add_unique_on_postgres(open).await,
        };
        open.query(self.insert(Phrases::of(dialect), end))
            .await
            .map(drop)
    }

    /// Above `READ COMMITTED`, `ON CONFLICT` fails the transaction if its snapshot does not show the other
    /// row. So there a savepoint takes back a plain insert instead.
    async fn add_unique_on_postgres(&self, open: &mut OpenTransaction) -> Flow {
        const IS_LAX: &str = "current_setting('transaction_isolation') LIKE 'read %'";
        let phrases = Phrases::of(Dialect::Postgres);
        let plain = |sql: &str| Statement(sql.into(), Vec::new());
        let mut lax = self.insert(phrases, &format!("WHERE {IS_LAX} ON CONFLICT DO NOTHING"));
        lax.0 = format!("WITH added AS ({}) SELECT '' WHERE {IS_LAX}", lax.0);
        if !open.query(lax).await?.is_empty() {
            return Ok(());
        }
        open.query(plain("SAVEPOINT cmdx_unique")).await?;
        match open.query(self.insert(phrases, "")).await {
            Err(halt)
                if let Some(sqlx::Error::Database(error)) = halt.downcast_ref()
                    && error.is_unique_violation() =>
            {
                open.query(plain("ROLLBACK TO cmdx_unique")).await?
            }
            result => result?,
        };
        open.query(plain("RELEASE cmdx_unique")).await.map(drop)
    }
}

fn ago(age: Duration) -> Argument {
    Argument::Number(-milliseconds(age))
}

fn ids(rows: Vec<Columns>) -> Vec<String> {
    rows.iter().map(|row| row.text(0)).collect()
}

/// The jobs, workers and markers in one database.
#[derive(Clone)]
pub(super) struct Table(pub(super) Database);

impl Table {
    fn phrases(&self) -> &'static Phrases {
        Phrases::of(self.0.driver().dialect())
    }

    fn is_in(&self, column: &str, array: &str) -> String {
        (self.phrases().is_in)(column, array)
    }

    async fn read(
        &self,
        sql: String,
        arguments: impl Into<Vec<Argument>>,
    ) -> sqlx::Result<Vec<Columns>> {
        self.0.read(Statement(sql, arguments.into())).await
    }

    async fn write(
        &self,
        sql: String,
        arguments: impl Into<Vec<Argument>>,
    ) -> sqlx::Result<Vec<Columns>> {
        self.0.write(Statement(sql, arguments.into())).await
    }

    /// Changes those of these jobs that still meet a condition, and gives them as they are then. The ids are
    /// `$1`. With none it takes no lock, so that an idle worker holds up no writer.
    async fn change(
        &self,
        ids: &[String],
        change: &str,
        condition: &str,
    ) -> sqlx::Result<Vec<Job>> {
        if ids.is_empty() {
            return Ok(Vec::new());
        }
        let (jobs, is_listed) = (self.phrases().jobs, self.is_in("id", "$1"));
        let sql = format!(
            "UPDATE {jobs} SET {change} WHERE {is_listed} AND {condition} RETURNING {COLUMNS}"
        );
        let rows = self.write(sql, [Argument::list(ids)]).await?;
        Ok(rows.iter().map(Job::new).collect())
    }

    /// Adds a job, and returns once it is on disk.
    pub(super) async fn add(&self, job: &NewJob) -> sqlx::Result<()> {
        let statement = job.insert(self.phrases(), self.phrases().durably);
        self.0.write(statement).await.map(drop)
    }

    /// Locks jobs that are due for a worker, longest due first, and frees their unique keys.
    pub(super) async fn claim(
        &self,
        worker: &str,
        queues: &[String],
        most: usize,
    ) -> sqlx::Result<Vec<Job>> {
        let Phrases { jobs, now, due, .. } = self.phrases();
        let arguments = [
            worker.into(),
            Argument::list(queues),
            Argument::Number(most.min(BATCH) as i64),
        ];
        let is_due = match self.0.driver().dialect() {
            Dialect::Sqlite => {
                // An update would wait for the write lock even if nothing is due.
                if self
                    .read(due.to_string(), arguments.clone())
                    .await?
                    .is_empty()
                {
                    return Ok(Vec::new());
                }
                format!("id IN ({due})")
            }
            Dialect::Postgres => format!("id = ANY (ARRAY({due}))"),
        };
        let sql = format!(
            "UPDATE {jobs} SET status = 'Running', lock_by = $1, lock_at = {now},
            idempotency_key = CASE WHEN idempotency_key NOT LIKE '{UNIQUE}%' THEN idempotency_key END
            WHERE {is_due} RETURNING {COLUMNS}"
        );
        let mut claimed = Vec::from_iter(self.write(sql, arguments).await?.iter().map(Job::new));
        claimed.sort_by(|one, other| one.id.cmp(&other.id));
        Ok(claimed)
    }

    /// Unlocks those of these jobs that the worker still has, as their endings say.
    pub(super) async fn end(&self, worker: &str, endings: &[Ending]) -> sqlx::Result<()> {
        let Phrases {
            jobs,
            now,
            after,
            objects,
            ..
        } = self.phrases();
        let (run_at, items) = (
            after("CAST(item.value ->> 'delay' AS BIGINT)"),
            objects("$2"),
        );
        // Joining `lock_by` to an empty text keeps Postgres off that column's index, which has an entry for
        // each job that the worker has had since the last vacuum.
        let is_own = format!("{} AND lock_by || '' = $1", self.is_in("ended.id", "$3"));
        let sql = format!(
            "UPDATE {jobs} AS ended SET lock_by = NULL, status = item.value ->> 'status',
            attempts = CAST(item.value ->> 'failures' AS INTEGER),
            run_at = CASE WHEN item.value ->> 'status' IN ('Done', 'Killed') THEN run_at ELSE {run_at} END,
            done_at = CASE WHEN item.value ->> 'status' <> 'Pending' THEN {now} END,
            last_result = coalesce(item.value -> 'result', last_result)
            FROM {items} WHERE ended.id = item.value ->> 'id' AND {is_own}"
        );
        let ids = Argument::list(endings.iter().map(|ending| &ending.id));
        let endings =
            serde_json::to_string(endings).map_err(|error| sqlx::Error::Encode(error.into()))?;
        self.write(sql, [worker.into(), endings.as_str().into(), ids])
            .await
            .map(drop)
    }

    /// The ids of the jobs that a worker has locked.
    pub(super) async fn locked_by(&self, worker: &str) -> sqlx::Result<Vec<String>> {
        let sql = format!("SELECT id FROM {} WHERE lock_by = $1", self.phrases().jobs);
        self.read(sql, [worker.into()]).await.map(ids)
    }

    /// The worker and the id of each job on these queues whose worker has sent no heartbeat for this long.
    pub(super) async fn orphans(
        &self,
        queues: &[String],
        silence: Duration,
    ) -> sqlx::Result<Vec<(String, String)>> {
        let Phrases {
            jobs,
            workers,
            after,
            ..
        } = self.phrases();
        let (is_served, limit) = (self.is_in("job_type", "$1"), after("$2"));
        let sql = format!(
            "SELECT lock_by, id FROM {jobs} WHERE {is_served} AND status IN ('Queued', 'Running')
            AND lock_by IN (SELECT id FROM {workers} WHERE last_seen < {limit})"
        );
        let rows = self
            .read(sql, [Argument::list(queues), ago(silence)])
            .await?;
        Ok(rows.iter().map(|row| (row.text(0), row.text(1))).collect())
    }

    /// Puts a job back if this worker still has it. That spends no attempt.
    pub(super) async fn release(&self, worker: &str, id: &str) -> sqlx::Result<Option<Job>> {
        let sql = format!(
            "UPDATE {} SET status = 'Pending', lock_by = NULL
            WHERE id = $1 AND lock_by = $2 AND status IN ('Queued', 'Running') RETURNING {COLUMNS}",
            self.phrases().jobs
        );
        Ok(self
            .write(sql, [id.into(), worker.into()])
            .await?
            .first()
            .map(Job::new))
    }

    /// Gives up the jobs that apalis's own workers left with no attempts, so that no claim reads them again.
    pub(super) async fn give_up_exhausted(&self, queues: &[String]) -> sqlx::Result<Vec<Job>> {
        let (jobs, is_served) = (self.phrases().jobs, self.is_in("job_type", "$1"));
        let is_exhausted = "status = 'Failed' AND attempts >= max_attempts";
        let sql =
            format!("SELECT id FROM {jobs} WHERE {is_served} AND {is_exhausted} LIMIT {BATCH}");
        let found = ids(self.read(sql, [Argument::list(queues)]).await?);
        self.change(&found, "status = 'Killed'", is_exhausted).await
    }

    /// The ids of some jobs on these queues that were finished this long ago.
    pub(super) async fn finished(
        &self,
        queues: &[String],
        age: Duration,
    ) -> sqlx::Result<Vec<String>> {
        let Phrases { jobs, after, .. } = self.phrases();
        let (is_served, limit) = (self.is_in("job_type", "$1"), after("$2"));
        // The order is an index's. Without it, Postgres reads the whole table in the hope of an early end.
        let sql = format!(
            "SELECT id FROM {jobs} WHERE {is_served} AND status = 'Done' AND done_at < (SELECT {limit})
            ORDER BY job_type, done_at LIMIT {BATCH}"
        );
        self.read(sql, [Argument::list(queues), ago(age)])
            .await
            .map(ids)
    }

    pub(super) async fn delete(&self, ids: &[String]) -> sqlx::Result<()> {
        self.delete_from(self.phrases().jobs, ids).await
    }

    async fn delete_from(&self, table: &str, ids: &[String]) -> sqlx::Result<()> {
        if !ids.is_empty() {
            let sql = format!("DELETE FROM {table} WHERE {}", self.is_in("id", "$1"));
            self.write(sql, [Argument::list(ids)]).await?;
        }
        Ok(())
    }

    /// Whether the job exists, and this worker has it.
    pub(super) async fn is_locked_by(&self, worker: &str, id: &str) -> sqlx::Result<bool> {
        let sql = format!(
            "SELECT id FROM {} WHERE id = $1 AND lock_by = $2",
            self.phrases().jobs
        );
        Ok(!self.read(sql, [id.into(), worker.into()]).await?.is_empty())
    }

    /// Whether an undo with a key above the first, and up to the second, has yet to be tried.
    pub(super) async fn has_untried_undo(&self, above: &str, up_to: &str) -> sqlx::Result<bool> {
        let sql = format!(
            "SELECT id FROM {} WHERE job_type = '{UNDO_QUEUE}' AND idempotency_key > $1
            AND idempotency_key <= $2 AND attempts = 0 LIMIT 1",
            self.phrases().jobs
        );
        Ok(!self
            .read(sql, [above.into(), up_to.into()])
            .await?
            .is_empty())
    }

    /// Each stuck job, with its last result.
    pub(super) async fn stuck(&self) -> sqlx::Result<Vec<(Job, String)>> {
        let jobs = self.phrases().jobs;
        let sql =
            format!("SELECT {COLUMNS}, CAST(last_result AS TEXT) FROM {jobs} WHERE {IS_STUCK}");
        let rows = self.read(sql, []).await?;
        Ok(rows
            .iter()
            .map(|row| (Job::new(row), row.text(6)))
            .collect())
    }

    pub(super) async fn retry(&self, id: &str) -> sqlx::Result<bool> {
        let now = self.phrases().now;
        let change = format!(
            "status = 'Pending', attempts = 0, run_at = {now}, lock_by = NULL, done_at = NULL"
        );
        Ok(!self
            .change(&[id.to_owned()], &change, IS_STUCK)
            .await?
            .is_empty())
    }

    pub(super) async fn dismiss(&self, id: &str) -> sqlx::Result<bool> {
        let sql = format!(
            "DELETE FROM {} WHERE id = $1 AND {IS_STUCK} RETURNING id",
            self.phrases().jobs
        );
        Ok(!self.write(sql, [id.into()]).await?.is_empty())
    }

    /// Notes that a worker is alive.
    pub(super) async fn beat(&self, worker: &str) -> sqlx::Result<()> {
        let Phrases { workers, now, .. } = self.phrases();
        let sql = format!(
            "INSERT INTO {workers} (id, worker_type, storage_name, layers, last_seen, started_at)
            VALUES ($1, 'cmdx', 'cmdx', '', {now}, {now}) ON CONFLICT (id) DO UPDATE SET last_seen = {now}"
        );
        self.write(sql, [worker.into()]).await.map(drop)
    }

    /// Deletes cmdx's workers that have no job, and have been silent for this long.
    pub(super) async fn forget_workers(&self, silence: Duration) -> sqlx::Result<()> {
        let Phrases {
            jobs,
            workers,
            after,
            ..
        } = self.phrases();
        let sql = format!(
            "SELECT id FROM {workers} AS worker WHERE storage_name = 'cmdx' AND last_seen < {}
            AND NOT EXISTS (SELECT 1 FROM {jobs} WHERE lock_by = worker.id) LIMIT {BATCH}",
            after("$1")
        );
        self.delete_from(workers, &ids(self.read(sql, [ago(silence)]).await?))
            .await
    }

    /// The statement that writes a marker for each of these undos, in their operation's transaction.
    pub(super) fn mark<'a>(&self, ids: impl Iterator<Item = &'a str>) -> Statement {
        let Phrases {
            markers, strings, ..
        } = self.phrases();
        let sql = format!(
            "INSERT INTO {markers} (id) SELECT item.value FROM {}",
            strings("$1")
        );
        Statement(sql, vec![Argument::list(ids)])
    }

    pub(super) async fn has_marker(&self, id: &str) -> sqlx::Result<bool> {
        let sql = format!("SELECT id FROM {} WHERE id = $1", self.phrases().markers);
        Ok(!self.read(sql, [id.into()]).await?.is_empty())
    }

    /// The ids of some undos that commits have cancelled.
    pub(super) async fn markers(&self) -> sqlx::Result<Vec<String>> {
        let sql = format!("SELECT id FROM {} LIMIT {BATCH}", self.phrases().markers);
        self.read(sql, []).await.map(ids)
    }

    #[cfg(feature = "apalis-sqlite")]
    pub(super) async fn delete_markers(&self, ids: &[String]) -> sqlx::Result<()> {
        self.delete_from(self.phrases().markers, ids).await
    }

    /// Deletes these markers and their jobs together.
    #[cfg(feature = "apalis-postgres")]
    pub(super) async fn delete_marked(&self, ids: &[String]) -> sqlx::Result<()> {
        let (Phrases { jobs, markers, .. }, is_listed) = (self.phrases(), self.is_in("id", "$1"));
        let sql = format!(
            "WITH marked AS (DELETE FROM {markers} WHERE {is_listed}) DELETE FROM {jobs} WHERE {is_listed}"
        );
        self.write(sql, [Argument::list(ids)]).await.map(drop)
    }
}
