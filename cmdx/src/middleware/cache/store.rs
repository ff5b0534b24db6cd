//! Where cache entries are kept. A store's error is a miss, or an entry not kept.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use super::Cache;
#[cfg(feature = "redis")]
use crate::middleware::{RedisStore, redis_store::Location};
use crate::{Flow, RunContext};

const MAX_BYTES: u64 = 64 << 20;

/// What moka spends on an entry besides its key and value, rounded up.
const OVERHEAD: usize = 400;

static MEMORY: LazyLock<moka::sync::Cache<String, Kept>> = LazyLock::new(|| {
    let weigh = |key: &String, kept: &Kept| {
        u32::try_from(key.capacity() + kept.bytes.len() + OVERHEAD).unwrap_or(u32::MAX)
    };
    moka::sync::Cache::builder()
        .max_capacity(MAX_BYTES)
        .weigher(weigh)
        // The default policy would guard expired entries that were once popular against new ones.
        .eviction_policy(moka::policy::EvictionPolicy::lru())
        .build()
});

#[derive(Clone)]
struct Kept {
    bytes: Box<[u8]>,
    /// On [`now`](crate::now)'s clock, which tests can pause and moka's own expiry cannot follow.
    until: Instant,
}

pub(super) enum Store {
    Memory,
    #[cfg(feature = "redis")]
    Redis(RedisStore),
}

#[cfg(feature = "redis")]
impl Cache {
    /// Keeps entries in this Redis.
    pub fn redis(self, store: impl Into<RedisStore>) -> Self {
        Self {
            location: Location::Redis(store.into()),
            ..self
        }
    }

    /// Keeps entries in the context's [`RedisStore`].
    pub fn redis_from_context(self) -> Self {
        Self {
            location: Location::RedisInContext,
            ..self
        }
    }
}

impl Store {
    #[cfg_attr(not(feature = "redis"), expect(unused_variables))]
    pub(super) fn of(cache: &Cache, cx: &RunContext) -> Flow<Self> {
        #[cfg(feature = "redis")]
        if let Some(store) = cache.location.redis(cx)? {
            return Ok(Self::Redis(store));
        }
        Ok(Self::Memory)
    }

    pub(super) fn get(&self, key: &str) -> Option<Vec<u8>> {
        match self {
            Self::Memory => MEMORY
                .get(key)
                .filter(|kept| crate::now() < kept.until)
                .map(|kept| kept.bytes.into()),
            #[cfg(feature = "redis")]
            Self::Redis(store) => store.query(&redis::Cmd::get(key)).ok()?,
        }
    }

    pub(super) fn set(&self, key: String, bytes: Vec<u8>, ttl: Duration) {
        match self {
            Self::Memory => MEMORY.insert(
                key,
                Kept {
                    bytes: bytes.into(),
                    until: crate::now() + ttl,
                },
            ),
            #[cfg(feature = "redis")]
            Self::Redis(store) => drop(store.query::<()>(&set_command(key, bytes, ttl))),
        }
    }

    // The client's futures are boxed, or their depth would count against every chain's limit.

    pub(super) async fn get_async(&self, key: &str) -> Option<Vec<u8>> {
        #[cfg(feature = "redis")]
        if let Self::Redis(store) = self {
            return Box::pin(store.query_async(&redis::Cmd::get(key)))
                .await
                .ok()?;
        }
        self.get(key)
    }

    pub(super) async fn set_async(&self, key: String, bytes: Vec<u8>, ttl: Duration) {
        #[cfg(feature = "redis")]
        if let Self::Redis(store) = self {
            return drop(Box::pin(store.query_async::<()>(&set_command(key, bytes, ttl))).await);
        }
        self.set(key, bytes, ttl);
    }
}

#[cfg(feature = "redis")]
fn set_command(key: String, bytes: Vec<u8>, ttl: Duration) -> redis::Cmd {
    redis::Cmd::pset_ex(key, bytes, ttl.as_millis() as u64)
}
