//! Pauses that grow between tries.

use std::time::Duration;

/// The `first` pause, doubled once for each `earlier` one.
pub(crate) fn doubled(first: Duration, earlier: u32) -> Duration {
    let nanos = first
        .as_nanos()
        .saturating_mul(2_u128.saturating_pow(earlier));
    Duration::from_nanos_u128(nanos.min(Duration::MAX.as_nanos()))
}

/// A pause that is up to a quarter longer, so that those who failed together do not come back
/// together.
pub(crate) fn spread(pause: Duration) -> Duration {
    pause.saturating_add(pause.mul_f64(fastrand::f64() / 4.0))
}
