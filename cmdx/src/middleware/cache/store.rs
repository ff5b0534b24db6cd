//! Where cache entries are kept.
//!
//! A run takes a lease on its key before it computes the value, and can store the value only while
//! that lease stands. `forget` ends it, and so wins over every value that was read before.

use std::sync::Arc;
use std::time::Duration;

#[cfg(feature = "redis")]
use super::in_redis::{self, query};
use super::{Cache, in_process};
#[cfg(feature = "redis")]
use crate::middleware::RedisStore;
use crate::{Flow, RunContext};

/// Every future here is ready at once, unless it `may_await`.
#[derive(Clone)]
pub(super) enum Store {
    Memory,
    #[cfg(feature = "redis")]
    Redis(RedisStore),
}

pub(super) enum Lease {
    Memory(Arc<in_process::Lease>),
    #[cfg(feature = "redis")]
    Redis(RedisStore, String),
}

#[cfg_attr(not(feature = "redis"), expect(unused_variables))]
impl Store {
    pub(super) fn of(cache: &Cache, cx: &RunContext) -> Flow<Self> {
        #[cfg(feature = "redis")]
        if let Some(store) = cache.location.redis(cx)? {
            return Ok(Self::Redis(store));
        }
        Ok(Self::Memory)
    }

    /// A text that only this store and its clones have.
    pub(super) fn id(&self) -> String {
        match self {
            Self::Memory => String::new(),
            #[cfg(feature = "redis")]
            Self::Redis(store) => format!("store {}", store.address()),
        }
    }

    pub(super) async fn get(&self, key: &str, may_await: bool) -> Flow<Option<Vec<u8>>> {
        match self {
            Self::Memory => Ok(in_process::get(key)),
            #[cfg(feature = "redis")]
            Self::Redis(store) => in_redis::get(store, key, may_await).await,
        }
    }

    /// The key's lease, and its entry if another run has stored one by now.
    pub(super) async fn lease(&self, key: &str, may_await: bool) -> Flow<(Lease, Option<Vec<u8>>)> {
        match self {
            Self::Memory => Ok((Lease::Memory(in_process::lease(key)), in_process::get(key))),
            #[cfg(feature = "redis")]
            Self::Redis(store) => {
                let (lease, entry) = query(store, in_redis::lease(key), may_await).await?;
                Ok((Lease::Redis(store.clone(), lease), entry))
            }
        }
    }

    pub(super) async fn remove(&self, key: &str, may_await: bool) -> Flow {
        match self {
            Self::Memory => {
                in_process::remove(key);
                Ok(())
            }
            #[cfg(feature = "redis")]
            Self::Redis(store) => in_redis::remove(store, key, may_await).await,
        }
    }
}

impl Lease {
    /// A text that no other lease has, in any store.
    pub(super) fn id(&self) -> String {
        match self {
            Self::Memory(lease) => format!("{:p}", Arc::as_ptr(lease)),
            #[cfg(feature = "redis")]
            Self::Redis(_, lease) => lease.clone(),
        }
    }

    #[cfg_attr(not(feature = "redis"), expect(unused_variables))]
    pub(super) async fn set(
        &self,
        key: &str,
        bytes: &[u8],
        ttl: Duration,
        may_await: bool,
    ) -> Flow {
        match self {
            Self::Memory(lease) => {
                lease.set(bytes, ttl);
                Ok(())
            }
            #[cfg(feature = "redis")]
            Self::Redis(store, lease) => {
                query(store, in_redis::set(key, lease, bytes, ttl), may_await).await
            }
        }
    }
}
