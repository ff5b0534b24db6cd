//! [`RateLimit`].

mod in_process;
#[cfg(feature = "redis")]
mod in_redis;

use std::any::type_name;
use std::sync::OnceLock;
use std::time::Duration;

use serde_json::Value;

use super::setting::{InvalidSetting, require, require_period};
use crate::prelude::*;
use crate::support::clock::whole_seconds;

/// Fails runs over a quota, by default 100 in 60 seconds, with "Rate limit exceeded" and the
/// metadata `code: "rate_limited"`, `limit`, `window` and `retry_after`, both in seconds.
///
/// Limits with the same scope, key and quota share one count, so `with:` can give each run its key.
/// A run counts once, however many of its layers share a count. The scope is by default the task's full type name. An [undo](RunContext::is_undoing) is counted,
/// but never refused.
///
/// **In process**, it allows a burst of `limit`, and refills evenly over the window. The process
/// tracks 100,000 keys whose counts have not run out; beyond that the least used start afresh.
///
/// **In Redis**, all processes share a fixed window that starts with its first run. One script
/// counts and sets the expiry, so no crash leaves a key without one.
///
/// It counts in the context's `RedisStore` if there is one.
///
/// Needs the `rate-limit` feature, or `redis`.
///
/// ```
/// use std::time::Duration;
/// use cmdx::middleware::RateLimit;
/// use cmdx::prelude::*;
///
/// #[task]
/// struct Login { user: u64 }
///
/// #[task]
/// impl Login {
///     register!(middleware, RateLimit, with: |task| RateLimit::new(1, Duration::from_secs(60)).key(task.user));
///     fn work(&mut self) {}
/// }
///
/// assert!(Login { user: 1 }.execute()?.is_success());
/// assert!(Login { user: 2 }.execute()?.is_success());
/// assert_eq!(Login { user: 1 }.execute()?.metadata()["code"], "rate_limited");
/// # Ok::<(), cmdx::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct RateLimit {
    limit: u32,
    window: Duration,
    /// The time in which one run's share comes back, if the settings can work.
    period: Result<Duration, InvalidSetting>,
    scope: Option<String>,
    key: Option<String>,
    /// The first task that met a limit with no key, and its bucket's digest.
    known: OnceLock<(&'static str, u64)>,
    #[cfg(feature = "redis")]
    redis: in_redis::Settings,
}

/// What a count belongs to.
#[derive(Hash)]
struct Bucket<'a> {
    limit: u32,
    window: Duration,
    scope: &'a str,
    key: Option<&'a str>,
}

impl Default for RateLimit {
    fn default() -> Self {
        Self::new(100, Duration::from_secs(60))
    }
}

#[middleware]
impl RateLimit {
    /// Admits `limit` runs for each `window`. In process that is a burst and then an even refill, so
    /// a window that starts with a full burst admits nearly twice `limit`.
    pub fn new(limit: u32, window: Duration) -> Self {
        let period = require(limit > 0, "limit", "above zero")
            .and_then(|()| require_period(window, "window"))
            .map(|()| (window / limit).max(Duration::from_nanos(1)));
        Self {
            limit,
            window,
            period,
            scope: None,
            key: None,
            known: OnceLock::new(),
            #[cfg(feature = "redis")]
            redis: in_redis::Settings::default(),
        }
    }

    /// Shares the count with other tasks that use this scope.
    pub fn scope(self, scope: impl Into<String>) -> Self {
        Self {
            scope: Some(scope.into()),
            known: OnceLock::new(),
            ..self
        }
    }

    /// Counts each user, account or address on its own. Use it with `with:`.
    pub fn key(self, key: impl ToString) -> Self {
        Self {
            key: Some(key.to_string()),
            known: OnceLock::new(),
            ..self
        }
    }

    /// Counts in this process, even if the context has a `RedisStore`.
    pub fn in_process(self) -> Self {
        Self {
            #[cfg(feature = "redis")]
            redis: self.redis.in_process(),
            ..self
        }
    }

    fn bucket<'a>(&'a self, task: &'a str) -> Bucket<'a> {
        Bucket {
            limit: self.limit,
            window: self.window,
            scope: self.scope.as_deref().unwrap_or(task),
            key: self.key.as_deref(),
        }
    }

    /// Counts a run in this process, unless it has been counted.
    #[inline]
    fn count_here(
        &self,
        task: &'static str,
        period: Duration,
        cx: &mut RunContext,
    ) -> Option<Duration> {
        let (digest, quotas) = (self.digest(task), cx.quotas());
        if quotas.contains(&digest) {
            return None;
        }
        let wait = in_process::count(digest, self.limit, period);
        if wait.is_none() {
            quotas.push(digest);
        }
        wait
    }

    #[inline]
    fn digest(&self, task: &'static str) -> u64 {
        match self.known.get() {
            Some(&(known, digest)) if std::ptr::eq(known, task) => digest,
            _ => self.new_digest(task),
        }
    }

    fn new_digest(&self, task: &'static str) -> u64 {
        let digest = self.bucket(task).digest();
        // A limit with a key is built for each run, so it has no use for a remembered digest.
        if self.key.is_none() {
            self.known.get_or_init(|| (task, digest));
        }
        digest
    }

    /// `counted` has the wait if the run is over the limit.
    #[inline]
    fn obey(&self, counted: Flow<Option<Duration>>, cx: &RunContext) -> Flow {
        match counted {
            Ok(None) => Ok(()),
            _ if cx.is_undoing() => Ok(()),
            Ok(Some(wait)) => self.refuse(wait),
            Err(error) => Err(error),
        }
    }

    #[cold]
    fn refuse(&self, wait: Duration) -> Flow {
        let window: Value = match self.window.subsec_nanos() {
            0 => self.window.as_secs().into(),
            _ => self.window.as_secs_f64().into(),
        };
        fail!("Rate limit exceeded", code: "rate_limited", limit: self.limit, window: window, retry_after: whole_seconds(wait))
    }

    #[cfg(not(feature = "redis"))]
    fn before<T: Task>(&self, _: &mut T, cx: &mut RunContext) -> Flow {
        self.obey(
            Ok(self.count_here(type_name::<T>(), self.period.clone()?, cx)),
            cx,
        )
    }

    #[cfg(feature = "redis")]
    fn call<T: Task>(&self, task: &mut T, cx: &mut RunContext, next: impl Next<T>) -> Flow {
        self.obey(self.count(type_name::<T>(), cx), cx)?;
        next.run(task, cx).map(drop)
    }

    #[cfg(feature = "redis")]
    async fn call_async<T: Task + Send>(
        &self,
        task: &mut T,
        cx: &mut RunContext,
        next: impl AsyncNext<T>,
    ) -> Flow {
        self.obey(self.count_async(type_name::<T>(), cx).await, cx)?;
        next.run(task, cx).await.map(drop)
    }
}
