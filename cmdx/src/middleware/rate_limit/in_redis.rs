//! Counts in Redis. The key's shape is in `docs/formats.md`.

use std::time::Duration;

use redis::RedisResult;

use super::{Bucket, RateLimit};
use crate::middleware::RedisStore;
use crate::middleware::redis_store::{Location, names};
use crate::middleware::setting::note_swallowed;
use crate::support::executor::{at_once, boxed};
use crate::{Flow, RunContext};

/// With a second argument it starts no window, and gives nothing if there is none.
const SCRIPT: &str = "
if ARGV[2] and redis.call('EXISTS', KEYS[1]) == 0 then return false end

local count = redis.call('INCR', KEYS[1])
if redis.call('PTTL', KEYS[1]) < 0 then redis.call('PEXPIRE', KEYS[1], ARGV[1]) end
return { count, redis.call('PTTL', KEYS[1]) }";

#[derive(Clone, Debug, Default)]
pub(super) struct Settings {
    location: Location,
    fails_open: bool,
}

impl Settings {
    pub(super) fn in_process(self) -> Self {
        Self {
            location: Location::Process,
            ..self
        }
    }
}

impl RateLimit {
    /// Counts in this Redis. While it is down, runs raise its error.
    pub fn redis(mut self, store: impl Into<RedisStore>) -> Self {
        self.redis.location = Location::Redis(store.into());
        self
    }

    /// Requires the context to have a [`RedisStore`], where by default a run without one counts in the process.
    pub fn redis_from_context(mut self) -> Self {
        self.redis.location = Location::RedisInContext;
        self
    }

    /// Lets runs through while Redis is down or refuses. Its error is logged, and is in the run's
    /// metadata as `rate_limit_error`.
    pub fn fail_open(mut self) -> Self {
        self.redis.fails_open = true;
        self
    }
}

impl RateLimit {
    pub(super) fn count(&self, task: &'static str, cx: &mut RunContext) -> Flow<Option<Duration>> {
        let period = self.period.clone()?;
        match self.redis.location.redis(cx)? {
            Some(store) => at_once(self.count_in(&store, task, cx, false)),
            None => Ok(self.count_here(task, period, cx)),
        }
    }

    pub(super) async fn count_async(
        &self,
        task: &'static str,
        cx: &mut RunContext,
    ) -> Flow<Option<Duration>> {
        let period = self.period.clone()?;
        let store = self.redis.location.redis(cx)?;
        match store {
            Some(store) => boxed(self.count_in(&store, task, cx, true)).await,
            None => Ok(self.count_here(task, period, cx)),
        }
    }

    /// Counts a run in this store, unless it has been counted. Unless it `may_await`, it is ready at once.
    async fn count_in(
        &self,
        store: &RedisStore,
        task: &'static str,
        cx: &mut RunContext,
        may_await: bool,
    ) -> Flow<Option<Duration>> {
        let quota = self.digest(task) ^ store.server();
        if cx.quotas().contains(&quota) {
            return Ok(None);
        }
        match increment(store, &self.bucket(task), may_await).await {
            Ok((count, left)) if count > self.limit.into() => Ok(Some(Duration::from_millis(left))),
            Ok(_) => {
                cx.quotas().push(quota);
                Ok(None)
            }
            Err(error) if self.redis.fails_open => {
                note_swallowed(cx, "rate_limit_error", &error);
                Ok(None)
            }
            Err(error) => Err(error.into()),
        }
    }
}

/// Adds one to the bucket's count, and gives that with the milliseconds that its window has left.
async fn increment(
    store: &RedisStore,
    bucket: &Bucket<'_>,
    may_await: bool,
) -> RedisResult<(u64, u64)> {
    let Bucket {
        limit,
        window,
        scope,
        key,
    } = bucket;
    let window = window.as_millis().to_string();
    // The scope's length keeps ("a:b", none) apart from ("a", "b").
    let mut name = format!("cmdx:rate:1:{limit}:{window}:{}:{scope}", scope.len());
    name.extend(key.iter().flat_map(|key| [":", key]));
    let script = |name: &str| {
        let mut command = redis::cmd("EVAL");
        command.arg(SCRIPT).arg(1).arg(name).arg(&window);
        command
    };
    if name.len() > names::LONGEST {
        // A window that version 0.1 started under the whole name lasts to its end.
        let mut earlier = script(&name);
        earlier.arg("existing");
        if let Some(counted) = store.ask(&earlier, may_await).await? {
            return Ok(counted);
        }
        name = names::hashed("cmdx:rate:1", &name);
    }
    store.ask(&script(&name), may_await).await
}
