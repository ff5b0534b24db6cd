//! apalis's table of jobs, and what a worker does there with a job that it runs.
//!
//! apalis's own statements cannot postpone or delete a job, and count a worker's death as an attempt.
//! The rows stay as apalis's workers and tools read them.

use std::time::Duration;

use serde::Serialize;
use serde_json::Value;
use ulid::ULID_LEN;

use super::phrases::{Phrases, milliseconds};
use crate::db::pooled::own::OwnDatabase;
use crate::db::sql::{Access, Argument, Columns, Dialect, Statement};
use crate::jobs::engine::{End, StoredJob};

/// The queue of new undos, and that of the first format, which workers of that format read too.
pub(super) const UNDO_QUEUES: [&str; 2] = ["cmdx:undo:2", "cmdx:undo"];
/// Starts the key of a `unique` job that is waiting. A key that apalis wrote stays as it is.
pub(super) const UNIQUE: &str = "cmdx:unique:";
/// Starts the key of a `unique` job that has started, which its id then follows.
const STARTED: &str = "cmdx:started:";
/// The most rows that one round of tidying takes.
pub(super) const BATCH: usize = 1000;

pub(super) const COLUMNS: &str =
    "id, job_type, job, idempotency_key, CAST(attempts AS TEXT), CAST(max_attempts AS TEXT)";
/// apalis's own workers leave a job with no attempts left as `Failed`.
pub(super) const IS_STUCK: &str =
    "(status = 'Killed' OR (status = 'Failed' AND attempts >= max_attempts))";
pub(super) const IS_WAITING: &str =
    "(status = 'Pending' OR (status = 'Failed' AND attempts < max_attempts))";
pub(super) const IS_RUNNING: &str = "status IN ('Queued', 'Running')";

/// What becomes of a job that a worker has had.
#[derive(Serialize)]
pub(super) struct Ending {
    id: String,
    status: &'static str,
    failures: u32,
    /// In milliseconds.
    delay: i64,
    /// `None` keeps the last result.
    #[serde(skip_serializing_if = "Option::is_none")]
    result: Option<Result<Value, String>>,
    #[serde(skip)]
    job: StoredJob,
}

impl Ending {
    pub(super) fn new(mut job: StoredJob, end: End) -> Self {
        let (status, delay, result) = match end {
            End::Done(report) => ("Done", Duration::ZERO, Some(Ok(report))),
            End::Throttled(delay) | End::Wait(delay) => ("Pending", delay, None),
            End::Retry(error, delay) => ("Failed", delay, Some(Err(error))),
            End::Stuck(error) | End::Unreadable(error) => {
                ("Killed", Duration::ZERO, Some(Err(error)))
            }
        };
        job.payload = Vec::new();
        let (id, failures) = (job.id.clone(), job.failures + u32::from(result.is_some()));
        Self {
            id,
            status,
            failures,
            delay: milliseconds(delay),
            result,
            job,
        }
    }

    /// Leaves only what any database can store.
    fn keep_only_ascii(&mut self) {
        match &mut self.result {
            Some(Ok(report)) => *report = Value::Null,
            Some(Err(error)) => {
                *error = error
                    .chars()
                    .take(2000)
                    .map(|own| if own.is_ascii() { own } else { '?' })
                    .collect()
            }
            None => {}
        }
    }
}

/// The job in a row that starts with [`COLUMNS`].
pub(super) fn job_of(row: &Columns) -> StoredJob {
    let (queue, key) = (row.text(1), row.text(3));
    StoredJob {
        id: row.text(0),
        payload: row.bytes(2).to_vec(),
        operation: UNDO_QUEUES
            .contains(&&*queue)
            .then(|| key.get(..ULID_LEN).unwrap_or_default().to_owned()),
        failures: row.number(4),
        attempts: row.number(5),
        has_marker: queue == UNDO_QUEUES[1],
        queue,
        key,
    }
}

pub(super) fn ids(rows: Vec<Columns>) -> Vec<String> {
    rows.iter().map(|row| row.text(0)).collect()
}

/// The jobs and workers in one database.
#[derive(Clone)]
pub(super) struct Table(pub(super) OwnDatabase);

impl Table {
    pub(super) fn phrases(&self) -> &'static Phrases {
        Phrases::of(self.0.dialect())
    }

    pub(super) fn is_in(&self, column: &str, array: &str) -> String {
        self.0.dialect().is_in(column, array)
    }

    pub(super) async fn read(
        &self,
        sql: String,
        arguments: impl Into<Vec<Argument>>,
    ) -> sqlx::Result<Vec<Columns>> {
        self.0
            .query(Statement(sql, arguments.into()), Access::Read)
            .await
    }

    pub(super) async fn write(
        &self,
        sql: String,
        arguments: impl Into<Vec<Argument>>,
    ) -> sqlx::Result<Vec<Columns>> {
        self.0
            .query(Statement(sql, arguments.into()), Access::Write)
            .await
    }

    /// Changes those of these jobs that still meet a condition, and gives them as they are then. With no ids it takes no
    /// lock, so that an idle worker holds up no writer.
    pub(super) async fn change(
        &self,
        ids: &[String],
        change: &str,
        condition: &str,
    ) -> sqlx::Result<Vec<StoredJob>> {
        if ids.is_empty() {
            return Ok(Vec::new());
        }
        let (jobs, is_listed) = (self.phrases().jobs, self.is_in("id", "$1"));
        let sql = format!(
            "UPDATE {jobs} SET {change} WHERE {is_listed} AND {condition} RETURNING {COLUMNS}"
        );
        let changed = Vec::from_iter(
            self.write(sql, [Argument::list(ids)])
                .await?
                .iter()
                .map(job_of),
        );
        self.restore_keys(changed.iter()).await;
        Ok(changed)
    }

    pub(super) async fn delete_from(&self, table: &str, ids: &[String]) -> sqlx::Result<()> {
        if !ids.is_empty() {
            let sql = format!("DELETE FROM {table} WHERE {}", self.is_in("id", "$1"));
            self.write(sql, [Argument::list(ids)]).await?;
        }
        Ok(())
    }

    /// Locks jobs that are due for a worker, and frees their unique keys. It takes from the queues in turn, and from each
    /// the longest due first. It takes either those that are to run `alone`, or the others.
    pub(super) async fn claim(
        &self,
        worker: &str,
        queues: &[String],
        most: usize,
        alone: bool,
    ) -> sqlx::Result<Vec<StoredJob>> {
        let Phrases {
            jobs,
            now,
            due,
            alone: at,
            ..
        } = self.phrases();
        let due = due(&match alone {
            true => format!("run_at = {at}"),
            false => format!("run_at <= {now} AND run_at <> {at}"),
        });
        let arguments = [
            worker.into(),
            Argument::list(queues),
            Argument::Number(most.min(BATCH) as i64),
        ];
        let is_due = match self.0.dialect() {
            // An update would wait for the write lock even if nothing is due.
            Dialect::Sqlite if self.read(due.clone(), arguments.clone()).await?.is_empty() => {
                return Ok(Vec::new());
            }
            Dialect::Sqlite => format!("id IN ({due})"),
            Dialect::Postgres => format!("id = ANY (ARRAY({due}))"),
        };
        let sql = format!(
            "UPDATE {jobs} SET status = 'Running', lock_by = $1 || ':' || job_type, lock_at = {now},
            idempotency_key = CASE WHEN idempotency_key LIKE '{UNIQUE}%'
                THEN '{STARTED}' || id || ':' || substr(idempotency_key, {}) ELSE idempotency_key END
            WHERE {is_due} RETURNING {COLUMNS}",
            UNIQUE.len() + 1
        );
        let mut claimed = Vec::from_iter(self.write(sql, arguments).await?.iter().map(job_of));
        claimed.sort_by(|one, other| one.id.cmp(&other.id));
        Ok(claimed)
    }

    /// Unlocks those of these jobs that the worker still has, as their endings say, and empties the list. An undo that is
    /// done is deleted.
    pub(super) async fn end(&self, worker: &str, endings: &mut Vec<Ending>) -> sqlx::Result<()> {
        let is_undone = |ending: &Ending| ending.status == "Done" && ending.job.operation.is_some();
        let undone = Vec::from_iter(
            endings
                .iter()
                .filter(|own| is_undone(own))
                .map(|own| own.id.clone()),
        );
        self.delete_from(self.phrases().jobs, &undone).await?;
        endings.retain(|ending| !is_undone(ending));
        if let Err(error) = self.unlock(worker, endings).await {
            // With the classes 22 and 54, Postgres refuses a value, such as text that its encoding lacks.
            let code = error.as_database_error().and_then(|error| error.code());
            if code.is_some_and(|code| code.len() == 5 && ["22", "54"].contains(&&code[..2])) {
                endings.iter_mut().for_each(Ending::keep_only_ascii);
            }
            return Err(error);
        }
        let mut ended = std::mem::take(endings);
        ended.retain(|ending| ["Pending", "Failed"].contains(&ending.status));
        self.restore_keys(Vec::from_iter(ended.iter().map(|ending| &ending.job)))
            .await;
        Ok(())
    }

    async fn unlock(&self, worker: &str, endings: &[Ending]) -> sqlx::Result<()> {
        if endings.is_empty() {
            return Ok(());
        }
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
        let is_own = format!(
            "{} AND lock_by = $1 || ':' || job_type",
            self.is_in("ended.id", "$3")
        );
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

    /// Gives each `unique` job that is waiting again its key. A twin that has taken the key meanwhile is deleted, since
    /// this job too starts after that one's commit.
    ///
    /// It can fail, as while an open transaction is adding a twin. The job then tries again when it next goes back.
    pub(super) async fn restore_keys(
        &self,
        jobs: impl IntoIterator<Item = &StoredJob, IntoIter: Send>,
    ) {
        let table = self.phrases().jobs;
        let briefly = match self.0.dialect() {
            Dialect::Postgres => "set_config('lock_timeout', '200ms', true) <> ''",
            Dialect::Sqlite => "true",
        };
        for job in jobs {
            let Some((_, digest)) = job
                .key
                .strip_prefix(STARTED)
                .and_then(|rest| rest.rsplit_once(':'))
            else {
                continue;
            };
            let arguments = [&job.id, &job.queue, &format!("{UNIQUE}{digest}")]
                .map(|text| Argument::from(&**text));
            let delete = format!(
                "DELETE FROM {table} WHERE {briefly} AND job_type = $2 AND idempotency_key = $3 AND id <> $1 AND {IS_WAITING}
                AND EXISTS (SELECT 1 FROM {table} WHERE id = $1 AND {IS_WAITING})"
            );
            let restore = format!(
                "UPDATE {table} SET idempotency_key = $3 WHERE {briefly} AND id = $1 AND job_type = $2 AND {IS_WAITING}"
            );
            if self.write(delete, arguments.clone()).await.is_ok() {
                let _ = self.write(restore, arguments).await;
            }
        }
    }
}
