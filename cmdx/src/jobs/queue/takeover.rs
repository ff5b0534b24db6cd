//! The rows that show workers to be alive, and putting back the jobs of those that are not.
//!
//! A worker has one row for each of its queues, since apalis's own workers look for dead ones by their queue.

use std::time::Duration;

use super::phrases::{Phrases, milliseconds};
use super::table::{BATCH, COLUMNS, IS_RUNNING, Table, ids, job_of};
use crate::db::sql::Argument;
use crate::jobs::engine::StoredJob;
use crate::jobs::engine::events::{Event, emit};

/// A worker that has sent no heartbeat for this long loses its jobs.
pub(super) const SILENCE: Duration = Duration::from_secs(30);
/// The same for one of apalis's own, whose row does not say how often it beats. By default they wait five minutes.
const FOREIGN_SILENCE: Duration = Duration::from_secs(15 * 60);
const KEEP_WORKERS: Duration = Duration::from_secs(600);

/// A job's result after a takeover, by the number of workers that have died with it alone. After the last it is stuck.
const DEATHS: [&str; 4] = [
    "its worker died",
    "its worker died while it ran alone",
    "its worker died twice while it ran alone",
    "its worker died three times while it ran alone",
];

pub(super) fn ago(age: Duration) -> Argument {
    Argument::Number(-milliseconds(age))
}

impl Table {
    /// Notes that a worker of these queues is alive.
    pub(super) async fn beat(&self, worker: &str, queues: &[String]) -> sqlx::Result<()> {
        let (Phrases { workers, now, .. }, items) =
            (self.phrases(), self.0.dialect().strings("$2"));
        let sql = format!(
            "INSERT INTO {workers} (id, worker_type, storage_name, layers, last_seen, started_at)
            SELECT $1 || ':' || item.value, item.value, 'cmdx', '', {now}, {now} FROM {items} WHERE true
            ON CONFLICT (id) DO UPDATE SET last_seen = {now}"
        );
        self.write(sql, [worker.into(), Argument::list(queues)])
            .await
            .map(drop)
    }

    /// Puts back the jobs that a worker has locked but is not `running`, as after a claim whose answer was lost.
    pub(super) async fn release_unknown(
        &self,
        worker: &str,
        queues: &[String],
        running: &[String],
    ) -> sqlx::Result<()> {
        let rows = Argument::list(queues.iter().map(|queue| format!("{worker}:{queue}")));
        let sql = format!(
            "SELECT id FROM {} WHERE {}",
            self.phrases().jobs,
            self.is_in("lock_by", "$1")
        );
        let mut locked = ids(self.read(sql, [rows]).await?);
        locked.retain(|id| !running.contains(id));
        // A worker's id is cmdx's own text, of letters, digits and a hyphen.
        let is_own = format!("lock_by = '{worker}:' || job_type AND {IS_RUNNING}");
        self.change(&locked, "status = 'Pending', lock_by = NULL", &is_own)
            .await
            .map(drop)
    }

    /// Puts back the jobs of other workers that have gone silent, each to run alone. That spends no attempt.
    pub(super) async fn take_over(&self, worker: &str, queues: &[String]) -> sqlx::Result<()> {
        let Phrases {
            jobs,
            workers,
            after,
            alone,
            json,
            ..
        } = self.phrases();
        let is_silent = format!(
            "lock_by IN (SELECT id FROM {workers}
            WHERE last_seen < {} AND (storage_name = 'cmdx' OR last_seen < {}))",
            after("$2"),
            after("$3")
        );
        let sql = format!(
            "SELECT id, lock_by, CASE WHEN run_at = {alone} THEN CAST(last_result AS TEXT) END FROM {jobs}
            WHERE {} AND {IS_RUNNING} AND {is_silent}",
            self.is_in("job_type", "$1")
        );
        let orphans = self
            .read(
                sql,
                [Argument::list(queues), ago(SILENCE), ago(FOREIGN_SILENCE)],
            )
            .await?;
        for orphan in orphans
            .iter()
            .filter(|orphan| !orphan.text(1).starts_with(worker))
        {
            let earlier = DEATHS
                .iter()
                .position(|death| orphan.text(2).contains(&format!("\"{death}\"")));
            let deaths = earlier.map_or(0, |earlier| (earlier + 1).min(DEATHS.len() - 1));
            let (death, is_stuck) = (DEATHS[deaths], deaths == DEATHS.len() - 1);
            let sql = format!(
                "UPDATE {jobs} SET status = $3, lock_by = NULL, run_at = {alone}, last_result = {}
                WHERE id = $1 AND lock_by = $2 AND {IS_RUNNING} RETURNING {COLUMNS}",
                json("$4")
            );
            let (status, result) = (
                if is_stuck { "Killed" } else { "Pending" },
                format!(r#"{{"Err":"{death}"}}"#),
            );
            let arguments =
                [&*orphan.text(0), &orphan.text(1), status, &result].map(Argument::from);
            let taken: Vec<StoredJob> = self
                .write(sql, arguments)
                .await?
                .iter()
                .map(job_of)
                .collect();
            self.restore_keys(&taken).await;
            for job in &taken {
                emit(
                    job,
                    if is_stuck {
                        Event::Stuck(death)
                    } else {
                        Event::TakenOver
                    },
                );
            }
        }
        Ok(())
    }

    /// Whether a job on these queues is waiting to run alone.
    pub(super) async fn has_suspect(&self, queues: &[String]) -> sqlx::Result<bool> {
        let (Phrases { jobs, alone, .. }, is_served) =
            (self.phrases(), self.is_in("job_type", "$1"));
        let sql = format!(
            "SELECT id FROM {jobs} WHERE {is_served} AND status = 'Pending' AND run_at = {alone} LIMIT 1"
        );
        Ok(!self.read(sql, [Argument::list(queues)]).await?.is_empty())
    }

    /// Deletes cmdx's workers that have no job, and have long been silent.
    pub(super) async fn forget_workers(&self) -> sqlx::Result<()> {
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
        self.delete_from(workers, &ids(self.read(sql, [ago(KEEP_WORKERS)]).await?))
            .await
    }
}
