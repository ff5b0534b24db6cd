//! Counts in Redis. The key's shape is in `docs/formats.md`.

use std::time::Duration;

use redis::{Cmd, RedisResult};

use super::{Bucket, RateLimit};
use crate::middleware::RedisStore;
use crate::middleware::redis_store::Location;
use crate::middleware::setting::note_swallowed;
use crate::{Flow, RunContext};

const SCRIPT: &str = "
local count = redis.call('INCR', KEYS[1])
if redis.call('PTTL', KEYS[1]) < 0 then redis.call('PEXPIRE', KEYS[1], ARGV[1]) end
return { count, redis.call('PTTL', KEYS[1]) }";

#[derive(Clone, Debug, Default)]
pub(super) struct Settings {
    location: Location,
    fails_open: bool,
}

impl RateLimit {
    /// Counts in this Redis. While it is down, runs raise its error.
    pub fn redis(mut self, store: impl Into<RedisStore>) -> Self {
        self.redis.location = Location::Redis(store.into());
        self
    }

    /// Counts in the context's [`RedisStore`], which suits a limit built for each run.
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
            Some(store) => self.read(cx, store.query(&command(&self.bucket(task)))),
            None => Ok(self.count_here(task, period)),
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
            Some(store) => {
                let command = command(&self.bucket(task));
                let reply = crate::support::executor::boxed(store.query_async(&command)).await;
                self.read(cx, reply)
            }
            None => Ok(self.count_here(task, period)),
        }
    }

    fn read(&self, cx: &mut RunContext, reply: RedisResult<(u64, u64)>) -> Flow<Option<Duration>> {
        match reply {
            Ok((count, left)) => {
                Ok((count > self.limit.into()).then(|| Duration::from_millis(left)))
            }
            Err(error) if self.redis.fails_open => {
                note_swallowed(cx, "rate_limit_error", &error);
                Ok(None)
            }
            Err(error) => Err(error.into()),
        }
    }
}

fn command(bucket: &Bucket<'_>) -> Cmd {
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
    let mut command = redis::cmd("EVAL");
    command.arg(SCRIPT).arg(1).arg(name).arg(window);
    command
}
