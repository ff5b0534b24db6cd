//! Running the jobs of the near future without waiting for them, for tests.
//!
//! Time is made to pass by moving every waiting job earlier, and at the end they are all moved back. So a job that
//! another queues counts its delay from that one's time.

use std::collections::HashMap;
use std::time::Duration;

use super::heartbeat::Heartbeat;
use super::phrases::{Phrases, milliseconds};
use super::table::{Ending, IS_WAITING, Table};
use super::worker::{self, NewContext};
use crate::db::sql::Argument;
use crate::jobs::engine::{End, Engine};
use crate::support::backoff::doubled;

impl Table {
    /// The queue of the job that falls due first, and the milliseconds until then.
    async fn next_due(&self, queues: &[String]) -> sqlx::Result<Option<(String, i64)>> {
        let (Phrases { jobs, until, .. }, is_served) =
            (self.phrases(), self.is_in("job_type", "$1"));
        let sql = format!(
            "SELECT job_type, {} FROM {jobs} WHERE {is_served} AND {IS_WAITING} ORDER BY run_at, id LIMIT 1",
            until("run_at")
        );
        let rows = self.read(sql, [Argument::list(queues)]).await?;
        Ok(rows
            .first()
            .map(|row| (row.text(0), row.number::<i64>(1).max(0))))
    }

    /// Moves the waiting jobs by so many milliseconds.
    async fn shift(&self, queues: &[String], by: i64) -> sqlx::Result<()> {
        let (
            Phrases {
                jobs, plus, alone, ..
            },
            is_served,
        ) = (self.phrases(), self.is_in("job_type", "$1"));
        if by != 0 {
            let sql = format!(
                "UPDATE {jobs} SET run_at = {} WHERE {is_served} AND {IS_WAITING} AND run_at <> {alone}",
                plus("run_at", "$2")
            );
            self.write(sql, [Argument::list(queues), by.into()]).await?;
        }
        Ok(())
    }
}

/// See [`Jobs::run_until_idle`](super::Jobs::run_until_idle).
pub(super) async fn run(
    engine: &Engine,
    table: &Table,
    queues: &[String],
    context: NewContext,
    within: Duration,
) -> sqlx::Result<usize> {
    let (worker, mut runs, mut passed) = (worker::new_worker_id(), 0, 0);
    let (_heartbeat, mut throttles) = (
        Heartbeat::start(table, &worker, queues).await?,
        HashMap::new(),
    );
    while let Some((queue, wait)) = table.next_due(queues).await?
        && passed + wait <= milliseconds(within)
    {
        table.shift(queues, -wait).await?;
        passed += wait;
        let (queue, alone) = ([queue], table.has_suspect(queues).await?);
        for job in table
            .claim(&worker, if alone { queues } else { &queue }, 1, alone)
            .await?
        {
            let (job, mut end) = worker::run(engine.clone(), context.clone(), job).await;
            // A limit counts real time, which hardly passes here. So its waits grow, or they would never end.
            if let End::Throttled(delay) = &mut end {
                let earlier: &mut u32 = throttles.entry(job.id.clone()).or_default();
                (*delay, *earlier) = (doubled(*delay, *earlier), *earlier + 1);
            }
            table.end(&worker, &mut vec![Ending::new(job, end)]).await?;
            runs += 1;
        }
    }
    table.shift(queues, passed).await.map(|()| runs)
}
