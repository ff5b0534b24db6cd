//! [`Stuck`].

use super::events::name_of;
use super::table::Job;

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
    pub(super) fn new((job, result): (Job, String)) -> Self {
        let error = match serde_json::from_str::<Result<serde_json::Value, String>>(&result) {
            Ok(Err(error)) => error,
            _ => result,
        };
        Self {
            name: name_of(&job),
            error,
            payload: String::from_utf8_lossy(&job.payload).into_owned(),
            is_undo: job.is_undo(),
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
