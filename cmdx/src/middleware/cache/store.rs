//! Where cache entries are kept.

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

#[derive(Clone)]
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

    /// Every future here is ready at once, unless it `may_await`.
    #[cfg_attr(not(feature = "redis"), expect(unused_variables))]
    pub(super) async fn get(&self, key: &str, may_await: bool) -> Flow<Option<Vec<u8>>> {
        match self {
            Self::Memory => {
                let kept = MEMORY.get(key).filter(|kept| crate::now() < kept.until);
                Ok(kept.map(|kept| kept.bytes.into()))
            }
            #[cfg(feature = "redis")]
            Self::Redis(store) => query(store, redis::Cmd::get(key), may_await).await,
        }
    }

    #[cfg_attr(not(feature = "redis"), expect(unused_variables))]
    pub(super) async fn set(
        &self,
        key: String,
        bytes: Vec<u8>,
        ttl: Duration,
        may_await: bool,
    ) -> Flow {
        match self {
            Self::Memory => {
                let (bytes, until) = (bytes.into(), crate::now() + ttl);
                MEMORY.insert(key, Kept { bytes, until });
                Ok(())
            }
            #[cfg(feature = "redis")]
            Self::Redis(store) => {
                query(
                    store,
                    redis::Cmd::pset_ex(key, bytes, ttl.as_millis() as u64),
                    may_await,
                )
                .await
            }
        }
    }

    #[cfg_attr(not(feature = "redis"), expect(unused_variables))]
    pub(super) async fn remove(&self, key: &str, may_await: bool) -> Flow {
        match self {
            Self::Memory => {
                MEMORY.invalidate(key);
                Ok(())
            }
            #[cfg(feature = "redis")]
            Self::Redis(store) => query(store, redis::Cmd::del(key), may_await).await,
        }
    }
}

#[cfg(feature = "redis")]
async fn query<V: redis::FromRedisValue + Send>(
    store: &RedisStore,
    command: redis::Cmd,
    may_await: bool,
) -> Flow<V> {
    Ok(if may_await {
        store.query_async(&command).await
    } else {
        store.query(&command)
    }?)
}
