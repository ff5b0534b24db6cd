//! What a worker does with jobs that have ended.

use std::time::Duration;

use super::phrases::Phrases;
use super::table::{BATCH, COLUMNS, Table, ids, job_of};
use super::takeover::ago;
use crate::db::sql::Argument;
use crate::jobs::engine::Tasks;
use crate::jobs::engine::events::{Event, emit};
use crate::jobs::engine::tasks::UNREADABLE;

const KEEP_FINISHED: Duration = Duration::from_secs(24 * 3600);

/// How many stuck jobs a worker tries to read in one round.
const REREAD: usize = 100;

impl Table {
    /// Gives up the jobs that apalis's own workers left with no attempts, so that no claim reads them again.
    pub(super) async fn give_up_exhausted(&self, queues: &[String]) -> sqlx::Result<()> {
        let (jobs, is_served) = (self.phrases().jobs, self.is_in("job_type", "$1"));
        let is_exhausted = "status = 'Failed' AND attempts >= max_attempts";
        let sql =
            format!("SELECT id FROM {jobs} WHERE {is_served} AND {is_exhausted} LIMIT {BATCH}");
        let found = ids(self.read(sql, [Argument::list(queues)]).await?);
        for job in self
            .change(&found, "status = 'Killed'", is_exhausted)
            .await?
        {
            emit(&job, Event::Stuck("it has no attempts left"));
        }
        Ok(())
    }

    /// Deletes some jobs that were finished long ago, and says whether there may be more.
    pub(super) async fn delete_finished(&self, queues: &[String]) -> sqlx::Result<bool> {
        let Phrases { jobs, after, .. } = self.phrases();
        let (is_served, limit) = (self.is_in("job_type", "$1"), after("$2"));
        // The order is an index's. Without it, Postgres reads the whole table in the hope of an early end.
        let sql = format!(
            "SELECT id FROM {jobs} WHERE {is_served} AND status = 'Done' AND done_at < (SELECT {limit})
            ORDER BY job_type, done_at LIMIT {BATCH}"
        );
        let finished = ids(self
            .read(sql, [Argument::list(queues), ago(KEEP_FINISHED)])
            .await?);
        self.delete_from(jobs, &finished).await?;
        Ok(finished.len() == BATCH)
    }

    /// Puts back some jobs that are stuck only because another worker could not read them, if this one can. It goes on
    /// from the id in `cursor`, and says whether there may be more to put back.
    pub(super) async fn heal(
        &self,
        queues: &[String],
        tasks: &Tasks,
        cursor: &mut String,
    ) -> sqlx::Result<bool> {
        let (Phrases { jobs, now, .. }, is_served) = (self.phrases(), self.is_in("job_type", "$1"));
        // The second text is what the first format's workers said of an undo that they did not know.
        let sql = format!(
            "SELECT {COLUMNS} FROM {jobs} WHERE {is_served} AND status = 'Killed' AND id || '' > $2
            AND (CAST(last_result AS TEXT) LIKE $3 OR CAST(last_result AS TEXT) LIKE $4)
            ORDER BY id || '' LIMIT {REREAD}"
        );
        let [unreadable, unknown] = [UNREADABLE, "this worker has no task named"]
            .map(|start| Argument::from(format!(r#"{{"Err":%"{start}%"#).as_str()));
        let arguments = [
            Argument::list(queues),
            cursor.as_str().into(),
            unreadable,
            unknown,
        ];
        let stuck = Vec::from_iter(self.read(sql, arguments).await?.iter().map(job_of));
        *cursor = stuck
            .get(REREAD - 1)
            .map(|last| last.id.clone())
            .unwrap_or_default();
        let readable = Vec::from_iter(
            stuck
                .into_iter()
                .filter(|job| tasks.can_read(job))
                .map(|job| job.id),
        );
        let change = format!(
            "status = 'Pending', attempts = CASE WHEN attempts > 0 THEN attempts - 1 ELSE 0 END, run_at = {now}, done_at = NULL"
        );
        self.change(&readable, &change, "status = 'Killed'").await?;
        Ok(!readable.is_empty() && !cursor.is_empty())
    }
}
