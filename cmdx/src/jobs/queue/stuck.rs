//! [`Stuck`], and what an operator does with such a job.

use super::table::{COLUMNS, IS_STUCK, Table, job_of};
use crate::db::sql::Columns;
use crate::jobs::engine::events::name_of;

/// A job or an undo that will not be tried again, from [`Jobs::stuck`](super::Jobs::stuck).
#[derive(Clone, Debug)]
pub struct Stuck {
    id: String,
    name: String,
    error: String,
    payload: String,
    is_undo: bool,
}

impl Stuck {
    fn new(row: &Columns) -> Self {
        let (job, result) = (job_of(row), row.text(6));
        let error = match serde_json::from_str::<Result<serde_json::Value, String>>(&result) {
            Ok(Err(error)) => error,
            _ => result,
        };
        Self {
            name: name_of(&job),
            error,
            payload: String::from_utf8_lossy(&job.payload).into_owned(),
            is_undo: job.operation.is_some(),
            id: job.id,
        }
    }

    /// What [`retry`](super::Jobs::retry) and [`dismiss`](super::Jobs::dismiss) take.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// The job's queue, or the name that the undo was written under.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Why its last attempt failed.
    pub fn error(&self) -> &str {
        &self.error
    }

    /// The stored JSON, with the keys `task` and `correlation_id`.
    pub fn payload(&self) -> &str {
        &self.payload
    }

    /// Whether it is an undo, so that some effect has not been taken back.
    pub fn is_undo(&self) -> bool {
        self.is_undo
    }
}

impl Table {
    pub(super) async fn stuck(&self) -> sqlx::Result<Vec<Stuck>> {
        let sql = format!(
            "SELECT {COLUMNS}, CAST(last_result AS TEXT) FROM {} WHERE {IS_STUCK}",
            self.phrases().jobs
        );
        Ok(self.read(sql, []).await?.iter().map(Stuck::new).collect())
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
}
