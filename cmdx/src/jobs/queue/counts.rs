//! [`Counts`].

use std::time::Duration;

use super::phrases::Phrases;
use super::table::{IS_RUNNING, IS_STUCK, IS_WAITING, Table};

/// The unfinished jobs of one queue, from [`Jobs::counts`](super::Jobs::counts).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    name: String,
    due: u64,
    later: u64,
    running: u64,
    stuck: u64,
    oldest_due: Option<Duration>,
}

impl Counts {
    pub(super) fn empty(name: &str) -> Self {
        Self {
            name: name.to_owned(),
            ..Self::default()
        }
    }

    /// The queue's name. Those of the undos start with `cmdx:undo`.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// How many are due, and wait for a worker.
    pub fn due(&self) -> u64 {
        self.due
    }

    /// How many wait for their time, or for a retry.
    pub fn later(&self) -> u64 {
        self.later
    }

    /// How many a worker has.
    pub fn running(&self) -> u64 {
        self.running
    }

    /// How many will not be tried again.
    pub fn stuck(&self) -> u64 {
        self.stuck
    }

    /// How long the oldest of those that are due has been due.
    pub fn oldest_due(&self) -> Option<Duration> {
        self.oldest_due
    }
}

impl Table {
    pub(super) async fn counts(&self) -> sqlx::Result<Vec<Counts>> {
        let Phrases {
            jobs,
            now,
            alone,
            until,
            ..
        } = self.phrases();
        let (is_due, is_later) = (
            format!("{IS_WAITING} AND run_at <= {now}"),
            format!("{IS_WAITING} AND run_at > {now}"),
        );
        let counts = [&is_due, &is_later, IS_RUNNING, IS_STUCK]
            .map(|own| format!("CAST(count(*) FILTER (WHERE {own}) AS TEXT)"));
        // A job that is to run alone has no real time, and was due when its last worker took it.
        let oldest = until(&format!(
            "min(CASE WHEN run_at = {alone} THEN lock_at ELSE run_at END) FILTER (WHERE {is_due})"
        ));
        let sql = format!(
            "SELECT job_type, {}, {oldest} FROM {jobs}
            WHERE status IN ('Pending', 'Failed', 'Queued', 'Running', 'Killed') GROUP BY job_type",
            counts.join(", ")
        );
        let rows = self.read(sql, []).await?;
        let counts = rows.iter().map(|row| Counts {
            name: row.text(0),
            due: row.number(1),
            later: row.number(2),
            running: row.number(3),
            stuck: row.number(4),
            oldest_due: (row.number::<u64>(1) > 0)
                .then(|| Duration::from_millis(row.number::<i64>(5).unsigned_abs())),
        });
        Ok(counts.collect())
    }
}
