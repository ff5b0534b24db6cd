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

/// How long a throttled job waits. A long wait that its limit has named is kept as it is.
pub(crate) fn after_throttle(error: &Error) -> Duration {
    match error.retry_after().unwrap_or(FIRST_PAUSE) {
        long if long > LONGEST_PAUSE => long,
        short => spread(short),
    }
}
