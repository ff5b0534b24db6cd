//! Time: tokio's inside a tokio runtime when that feature is on, else the system's.

use std::pin::Pin;
use std::time::{Duration, Instant};

/// Longer waits are cut to this, since adding them to an `Instant` could overflow.
const FOREVER: Duration = Duration::from_secs(30 * 365 * 24 * 60 * 60);

pub(crate) type Sleep = Pin<Box<dyn Future<Output = ()> + Send>>;

/// The clock that deadlines and durations are read from: tokio's, which tests can pause, with
/// the `tokio` feature, and the system's otherwise.
///
/// ```
/// use std::time::Duration;
///
/// let mut cx = cmdx::RunContext::new();
/// cx.set_deadline(cmdx::now() + Duration::from_secs(60));
/// assert!(cx.check_deadline().is_ok());
/// ```
pub fn now() -> Instant {
    #[cfg(feature = "tokio")]
    return tokio::time::Instant::now().into_std();
    #[cfg(not(feature = "tokio"))]
    Instant::now()
}

pub(crate) fn after(delay: Duration) -> Instant {
    now() + delay.min(FOREVER)
}

pub(crate) fn until(instant: Instant) -> Duration {
    instant.saturating_duration_since(now())
}

/// Sleeps on any executor.
pub(crate) fn sleep(delay: Duration) -> Sleep {
    let delay = delay.min(FOREVER);
    #[cfg(feature = "tokio")]
    if tokio::runtime::Handle::try_current().is_ok() {
        return Box::pin(tokio::time::sleep(delay));
    }
    Box::pin(futures_timer::Delay::new(delay))
}
