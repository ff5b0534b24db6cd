//! A job or an undo as River stores it. `docs/formats.md` describes that.

use std::time::Duration;

use cmdx::jobs::{NewJob, StoredJob};
use riverqueue::jiff::Timestamp;
use riverqueue::serde_json::{Map, Value};
use riverqueue::{InsertOpts, JobArgs, JobRow};
use serde::{Deserialize, Serialize};

use crate::UNDO_QUEUE;

/// The keys of an undo's metadata.
pub(crate) const OPERATION: &str = "cmdx_operation";
pub(crate) const FAILURES: &str = "cmdx_failures";
pub(crate) const DELETED: &str = "cmdx_deleted";

/// An undo has this many attempts beyond its own, since River spends one each time that it rescues a job.
const RESCUES: u32 = 100;

/// Postgres and River both have a last date, and this is well before either.
const LONGEST_DELAY: Duration = Duration::from_secs(1000 * 365 * 86_400);

/// The arguments of all of cmdx's jobs. The payload stays text, since jsonb would refuse a NUL and change its numbers.
#[derive(Serialize, Deserialize)]
pub(crate) struct Envelope {
    payload: String,
}

impl JobArgs for Envelope {
    const KIND: &'static str = "cmdx";
}

/// What River's client inserts for a job.
pub(crate) fn pack(job: NewJob) -> (Envelope, InsertOpts) {
    let (mut options, attempts) = match job.operation {
        Some(operation) => (
            InsertOpts::default()
                .with_queue(UNDO_QUEUE)
                .with_metadata(entry(OPERATION, operation)),
            job.attempts.saturating_add(RESCUES),
        ),
        None => (InsertOpts::default().with_queue(job.queue), job.attempts),
    };
    if !job.delay.is_zero() {
        options = options.with_scheduled_at(Timestamp::now() + job.delay.min(LONGEST_DELAY));
    }
    // River's column is a `smallint`.
    let options = options.with_max_attempts(attempts.min(i16::MAX as u32) as i32);
    (
        Envelope {
            payload: job.payload,
        },
        options,
    )
}

/// The job of one of River's rows. One with other arguments has an empty payload, which no task can read.
pub(crate) fn unpack(row: &JobRow) -> StoredJob {
    let mut job = StoredJob::default();
    (job.id, job.queue) = (row.id.to_string(), row.queue.clone());
    job.payload = row
        .decode_args()
        .map(|own: Envelope| own.payload.into_bytes())
        .unwrap_or_default();
    job.operation = row.metadata.get(OPERATION).ok().flatten();
    let attempts = row.max_attempts.unsigned_abs();
    (job.failures, job.attempts) = match job.operation {
        Some(_) => (
            row.metadata.get(FAILURES).ok().flatten().unwrap_or(0),
            attempts.saturating_sub(RESCUES),
        ),
        None => (row.attempt.unsigned_abs().saturating_sub(1), attempts),
    };
    job
}

/// Metadata with one key.
pub(crate) fn entry(key: &str, value: impl Into<Value>) -> Map<String, Value> {
    Map::from_iter([(key.to_owned(), value.into())])
}
