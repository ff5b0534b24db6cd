//! How long it is before a job runs again.

use std::time::Duration;

use crate::Error;
use crate::support::backoff::{doubled, spread};

/// The longest that a job waits inside a worker.
pub(crate) const LONGEST_PAUSE: Duration = Duration::from_secs(60);
const FIRST_PAUSE: Duration = Duration::from_millis(200);

/// The pause after a fault, which doubles with each earlier one.
pub(crate) fn backoff(earlier: u32, longest: Duration) -> Duration {
    spread(doubled(FIRST_PAUSE, earlier)).min(longest)
}

/// The failure's `retry_after`, which may be any number of seconds. One in the past counts as zero.
pub(crate) fn retry_after(error: &Error) -> Option<Duration> {
    let seconds = error.failure()?.metadata().get("retry_after")?.as_f64()?;
    Some(Duration::try_from_secs_f64(seconds.max(0.0)).unwrap_or(Duration::MAX))
}

/// How long a job is postponed in its queue, where nothing counts its refusals.
#[cfg(feature = "__queue")]
pub(crate) fn after_throttle(error: &Error) -> Duration {
    match retry_after(error) {
        Some(named) if named > LONGEST_PAUSE => named,
        _ => while_throttled(error, 1),
    }
}

/// How long a job waits inside a worker, after so many earlier refusals.
pub(crate) fn while_throttled(error: &Error, refusals: u32) -> Duration {
    match retry_after(error).filter(|delay| !delay.is_zero()) {
        Some(named) => spread(named.min(LONGEST_PAUSE)),
        None => backoff(refusals.min(3), LONGEST_PAUSE),
    }
}
