//! The commands for cache entries and their leases in Redis. `docs/formats.md` has the keys.

use std::time::Duration;

use redis::Cmd;

use super::Cache;
use crate::Flow;
use crate::middleware::{RedisStore, redis_store::Location};

/// A run that takes longer than an hour loses its lease, and stores nothing.
const LEASE: &str = "
local lease = redis.call('GET', KEYS[2]) or ARGV[1]
redis.call('SET', KEYS[2], lease, 'EX', 3600)
return { lease, redis.call('GET', KEYS[1]) }";

const SET: &str = "
if redis.call('GET', KEYS[2]) == ARGV[1] then
    redis.call('SET', KEYS[1], ARGV[2], 'PX', ARGV[3])
    redis.call('DEL', KEYS[2])
end";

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

/// The keys of the entry and of its lease.
fn keys(key: &str) -> (&str, String) {
    (key, key.replacen("cmdx:cache:", "cmdx:lease:", 1))
}

fn script(text: &str, key: &str) -> Cmd {
    let mut command = redis::cmd("EVAL");
    command.arg(text).arg(2).arg(keys(key));
    command
}

/// Gives the key's lease, which is made if there is none, and its entry.
pub(super) fn lease(key: &str) -> Cmd {
    let mut command = script(LEASE, key);
    command.arg(uuid::Uuid::now_v7().to_string());
    command
}

/// Stores the entry if the key still has this lease.
pub(super) fn set(key: &str, lease: &str, bytes: &[u8], ttl: Duration) -> Cmd {
    let mut command = script(SET, key);
    command.arg(lease).arg(bytes).arg(ttl.as_millis() as u64);
    command
}

pub(super) fn remove(key: &str) -> Cmd {
    Cmd::del(keys(key))
}

pub(super) async fn query<V: redis::FromRedisValue + Send>(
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
