//! How long a worker waits before a job runs again.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::Duration;

use crate::Error;
use crate::support::waiting::lock;

pub(super) const LONGEST_PAUSE: Duration = Duration::from_secs(60);
const FIRST_PAUSE: Duration = Duration::from_millis(200);
const MOST_JOBS: usize = 10_000;

/// How many faults each job has had here. A handler that takes only the job is not told.
static FAULTS: Mutex<BTreeMap<u64, u32>> = Mutex::new(BTreeMap::new());

/// Counts a job's fault, or forgets a job that has ended, and gives the pause.
pub(super) fn count_fault(job: Option<u64>, is_fault: bool) -> Duration {
    let (Some(job), mut faults) = (job, lock(&FAULTS)) else {
        return Duration::ZERO;
    };
    let earlier = faults.remove(&job).unwrap_or(0);
    if is_fault {
        // The last attempt of a job is not known to be its last.
        if faults.len() >= MOST_JOBS {
            faults.pop_first();
        }
        faults.insert(job, earlier.saturating_add(1));
    }
    doubled(earlier)
}

/// Up to a quarter longer, so that jobs which failed together do not come back together.
fn doubled(times: u32) -> Duration {
    spread(FIRST_PAUSE.saturating_mul(2_u32.saturating_pow(times))).min(LONGEST_PAUSE)
}

fn spread(pause: Duration) -> Duration {
    pause
        .min(LONGEST_PAUSE)
        .mul_f64(1.0 + fastrand::f64() / 4.0)
}

pub(super) fn retry_after(error: &Error) -> Option<Duration> {
    error
        .failure()?
        .metadata()
        .get("retry_after")?
        .as_u64()
        .map(Duration::from_secs)
}

pub(super) fn while_throttled(error: &Error, refusals: u32) -> Duration {
    let named = retry_after(error).filter(|delay| !delay.is_zero());
    named.map_or_else(|| doubled(refusals.min(3)), spread)
}
