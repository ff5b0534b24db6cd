//! Counts in this process.
//!
//! governor's own keyed store only drops idle keys, so a flood of new ones would grow it without
//! bound. Here each key has a direct limiter, in a cache of fixed size.

use std::hash::{BuildHasher, RandomState};
use std::num::NonZeroU32;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use governor::clock::Clock;
use governor::middleware::NoOpMiddleware;
use governor::state::{InMemoryState, NotKeyed};
use governor::{Quota, RateLimiter};
use quick_cache::sync::Cache;

use super::Bucket;

const MAX_KEYS: usize = 100_000;

type Limiter = RateLimiter<NotKeyed, InMemoryState, RunClock, NoOpMiddleware<Instant>>;

/// Keyed by a seeded hash, so that a long key takes no more room than a short one.
static LIMITERS: LazyLock<(RandomState, Cache<u64, Arc<Limiter>>)> =
    LazyLock::new(|| (RandomState::new(), Cache::new(MAX_KEYS)));

struct RunClock;

impl Clock for RunClock {
    type Instant = Instant;

    fn now(&self) -> Instant {
        crate::now()
    }
}

/// Counts one run, and gives the wait if it is over the limit.
pub(super) fn count(bucket: &Bucket<'_>) -> Option<Duration> {
    let (hasher, limiters) = &*LIMITERS;
    let period = (bucket.window / bucket.limit).max(Duration::from_nanos(1));
    let quota = Quota::with_period(period)?.allow_burst(NonZeroU32::new(bucket.limit)?);
    let create =
        || Ok::<_, std::convert::Infallible>(Arc::new(Limiter::direct_with_clock(quota, RunClock)));
    let Ok(limiter) = limiters.get_or_insert_with(&hasher.hash_one(bucket), create);
    limiter
        .check()
        .err()
        .map(|refusal| refusal.wait_time_from(crate::now()))
}
