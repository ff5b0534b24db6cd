//! The commands for cache entries and their leases in Redis. `docs/formats.md` has the keys.

use std::borrow::Cow;
use std::time::Duration;

use redis::Cmd;

use super::Cache;
use crate::Flow;
use crate::middleware::{
    RedisStore,
    redis_store::{Location, names},
};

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

    /// Requires the context to have a [`RedisStore`], where by default a run without one uses the process.
    pub fn redis_from_context(self) -> Self {
        Self {
            location: Location::RedisInContext,
            ..self
        }
    }
}

/// The name in Redis of the entry with this key, which is the key itself if that is short and its lease can
/// share its hash slot.
fn entry_name(key: &str) -> Cow<'_, str> {
    match key.len() <= names::LONGEST && (names::has_tag(key) || !key.contains('}')) {
        true => key.into(),
        false => names::hashed("cmdx:cache:1", key).into(),
    }
}

/// The names of the entry and of its lease, which a cluster keeps in one hash slot.
fn keys(key: &str) -> (String, String) {
    let entry = entry_name(key).into_owned();
    let lease = match names::has_tag(&entry) {
        true => format!("cmdx:lease:2:{entry}"),
        false => format!("cmdx:lease:2:{{{entry}}}"),
    };
    (entry, lease)
}

/// The entry. Version 0.1 stored every one under its key, however long.
pub(super) async fn get(store: &RedisStore, key: &str, may_await: bool) -> Flow<Option<Vec<u8>>> {
    let name = entry_name(key);
    match query(store, Cmd::get(&*name), may_await).await? {
        None if name != key => query(store, Cmd::get(key), may_await).await,
        entry => Ok(entry),
    }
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

/// Deletes the entry wherever [`get`] would find it, and its lease.
pub(super) async fn remove(store: &RedisStore, key: &str, may_await: bool) -> Flow {
    if entry_name(key) != key {
        query::<()>(store, Cmd::del(key), may_await).await?;
    }
    query(store, Cmd::del(keys(key)), may_await).await
}

pub(super) async fn query<V: redis::FromRedisValue + Send>(
    store: &RedisStore,
    command: redis::Cmd,
    may_await: bool,
) -> Flow<V> {
    Ok(store.ask(&command, may_await).await?)
}
