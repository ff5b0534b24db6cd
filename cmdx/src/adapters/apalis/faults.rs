//! How many faults each job has had in this process. A handler that takes only the job is not told.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::support::clock;
use crate::support::waiting::lock;

const MOST_PAYLOADS: usize = 10_000;
/// Nothing tells which attempt was a job's last, so a count that is not asked for this long is dropped.
const MEMORY: Duration = Duration::from_secs(300);

/// The counts of the jobs that have been given back to their queues, with the time of that, by the
/// fingerprint of their payload. Jobs with equal payloads each have a count of their own.
static FAULTS: Mutex<BTreeMap<u64, Vec<(u32, Instant)>>> = Mutex::new(BTreeMap::new());

/// Takes out the count of a job that is starting.
pub(super) fn take(fingerprint: u64) -> u32 {
    let mut faults = lock(&FAULTS);
    let mut counts = faults.remove(&fingerprint).unwrap_or_default();
    counts.retain(|(_, given_back)| clock::now().saturating_duration_since(*given_back) < MEMORY);
    let count = counts.pop().map_or(0, |(count, _)| count);
    faults.extend((!counts.is_empty()).then_some((fingerprint, counts)));
    count
}

/// Keeps the count of a job that is being given back.
pub(super) fn keep(fingerprint: u64, count: u32) {
    let mut faults = lock(&FAULTS);
    if faults.len() >= MOST_PAYLOADS {
        faults.pop_first();
    }
    faults
        .entry(fingerprint)
        .or_default()
        .push((count, clock::now()));
}
