//! [`Cache`]. The shapes of its keys and entries are in `docs/formats.md`.

mod in_process;
#[cfg(feature = "redis")]
mod in_redis;
mod lookup;
mod single_flight;
mod store;

use std::any::type_name;
use std::time::Duration;

use super::saved;
use super::setting::{note_swallowed, require_period};
use crate::TaskData;
use crate::middleware::internals::StoredValue;
use crate::prelude::*;
use crate::support::executor::at_once;
use crate::support::executor::boxed;
use lookup::{CacheLookup, ERROR_KEY};
use store::Store;

const VERSION: u32 = 1;

/// Reuses the result of an earlier success with the same inputs, by default for 300 seconds.
///
/// A hit restores the value and the `#[output]` fields, and settles the run as a success with
/// `cache_hit: true`, so nothing inside this layer runs. The key is an optional prefix, the task's
/// full type name and all its inputs (see [`TaskData`]). A field that serde skips inside an input is
/// no part of it, and nor is a dependency, so two runs that differ only there share an entry. Nor is
/// the order of a `HashSet` or of any map, even one that keeps its order: if that order matters, make
/// the input a `Vec` of pairs.
///
/// - A result that could yet be taken back, because a transaction is open or the run registered
///   actions, is stored only once the outermost run has committed.
/// - Concurrent misses of one key in a process run the task once: the others wait, for at most a
///   minute, and all run at once if it fails. Inside an open transaction a miss never waits.
/// - [`forget`](Self::forget) wins over each run that had missed before it, in any process: such a run
///   stores nothing. In Redis, nor does one that takes over an hour.
/// - An [undo](RunContext::is_undoing) always runs, and stores nothing.
/// - A result that JSON cannot bring back, such as infinity, is not stored.
/// - While Redis is down the task simply runs. Each error that the cache goes on despite is logged,
///   and is in the run's metadata as `cache_error`.
///
/// Entries stay in the process, even with a `RedisStore` in the context, unless it is told
/// `redis_from_context()` or `redis(store)`. In process, all caches share 64 MiB.
///
/// Needs the `cache` feature, or `redis`.
///
/// ```
/// use cmdx::middleware::Cache;
/// use cmdx::prelude::*;
///
/// #[task]
/// struct Quote(&'static str);
///
/// #[task]
/// impl Quote {
///     register!(middleware, Cache::secs(60));
///     fn work(&mut self) -> Flow<u64> { Ok(4200) }
/// }
///
/// assert!(Quote("ACME").execute()?.metadata().is_empty());
///
/// let second = Quote("ACME").execute()?;
/// assert_eq!(second.metadata()["cache_hit"], true);
/// assert_eq!(second.value(), Some(&4200));
///
/// Cache::default().forget(&Quote("ACME"), &RunContext::new()).unwrap();
/// assert!(Quote("ACME").execute()?.metadata().is_empty());
/// # Ok::<(), cmdx::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Cache {
    ttl: Duration,
    prefix: String,
    #[cfg(feature = "redis")]
    location: super::redis_store::Location,
}

impl Default for Cache {
    fn default() -> Self {
        Self::secs(300)
    }
}

#[middleware]
impl Cache {
    /// Keeps entries this long.
    pub fn new(ttl: Duration) -> Self {
        Self {
            ttl,
            prefix: String::new(),
            #[cfg(feature = "redis")]
            location: Default::default(),
        }
    }

    /// Keeps entries for this many seconds.
    pub fn secs(seconds: u64) -> Self {
        Self::new(Duration::from_secs(seconds))
    }

    /// Keeps these entries apart, say for a tenant or a release.
    pub fn prefix(self, prefix: impl Into<String>) -> Self {
        Self {
            prefix: prefix.into(),
            ..self
        }
    }

    fn key<T: TaskData>(&self, task: &T) -> Flow<String> {
        require_period(self.ttl, "time to live")?;
        let (prefix, name, digest) = (&self.prefix, type_name::<T>(), saved::digest(task)?);
        Ok(format!("cmdx:cache:{VERSION}:{prefix}:{name}:{digest}"))
    }

    /// Removes the entry of a task with these inputs. This cache must have the prefix and the store
    /// of the one that made it, and `cx` is needed only for a store that comes from the context.
    ///
    /// # Errors
    /// If the inputs cannot be serialized, or the store is missing or down.
    pub fn forget(&self, task: &impl TaskData, cx: &RunContext) -> Flow {
        at_once(Store::of(self, cx)?.remove(&self.key(task)?, false))
    }

    /// [`forget`](Self::forget), without blocking on Redis.
    ///
    /// ```
    /// use cmdx::{middleware::Cache, prelude::*};
    ///
    /// #[task]
    /// struct Quote(&'static str);
    ///
    /// #[task]
    /// impl Quote {
    ///     register!(middleware, Cache);
    ///     async fn work(&mut self) {}
    /// }
    ///
    /// pollster::block_on(Cache::default().forget_async(&Quote("ACME"), &RunContext::new())).unwrap();
    /// ```
    ///
    /// # Errors
    /// As for [`forget`](Self::forget).
    pub fn forget_async<T: TaskData>(
        &self,
        task: &T,
        cx: &RunContext,
    ) -> impl Future<Output = Flow> + Send + use<T> {
        let (store, key) = (Store::of(self, cx), self.key(task));
        async move { store?.remove(&key?, true).await }
    }

    fn lookup(&self, task: &impl TaskData, cx: &RunContext, may_await: bool) -> Flow<CacheLookup> {
        Ok(CacheLookup {
            key: self.key(task)?,
            store: Store::of(self, cx)?,
            ttl: self.ttl,
            may_await,
            leader: None,
            lease: None,

            first_action: cx.next_action(),
        })
    }

    fn call<T: TaskData + StoredValue>(
        &self,
        task: &mut T,
        cx: &mut RunContext,
        next: impl Next<T>,
    ) -> Flow {
        if cx.is_undoing() {
            return next.run(task, cx).map(drop);
        }
        let mut lookup = self.lookup(task, cx, false)?;
        let stored = at_once(lookup.get(cx));
        halt_on_hit(task, cx, stored)?;
        let stored = at_once(lookup.wait_or_lead(cx));
        halt_on_hit(task, cx, stored)?;
        let result = next.run(task, cx);
        match entry(&result, task, cx) {
            Some(entry) => at_once(lookup.keep(cx, entry)),
            None => lookup.give_up(),
        }
        result.map(drop)
    }

    async fn call_async<T: TaskData + StoredValue + Send>(
        &self,
        task: &mut T,
        cx: &mut RunContext,
        next: impl AsyncNext<T>,
    ) -> Flow {
        boxed(async move {
            let mut lookup = (!cx.is_undoing())
                .then(|| self.lookup(task, cx, true))
                .transpose()?;
            if let Some(lookup) = &mut lookup {
                let stored = lookup.get(cx).await;
                halt_on_hit(task, cx, stored)?;
                let stored = lookup.wait_or_lead(cx).await;
                halt_on_hit(task, cx, stored)?;
            }
            let result = next.run(task, cx).await;
            if let Some(lookup) = lookup {
                match entry(&result, task, cx) {
                    Some(entry) => lookup.keep(cx, entry).await,
                    None => lookup.give_up(),
                }
            }
            result.map(drop)
        })
        .await
    }
}

fn halt_on_hit<T: TaskData + StoredValue>(
    task: &mut T,
    cx: &mut RunContext,
    stored: Option<Vec<u8>>,
) -> Flow {
    match stored.map(|text| saved::restore(task, cx, &text, true)) {
        Some(Ok(())) => success!(cache_hit: true),
        Some(Err(error)) => note_swallowed(cx, ERROR_KEY, &error),
        None => {}
    }
    Ok(())
}

fn entry<T: TaskData + StoredValue>(
    result: &Flow<Status>,
    task: &T,
    cx: &mut RunContext,
) -> Option<Vec<u8>> {
    let saved = matches!(result, Ok(Status::Success)).then(|| saved::save(task, cx))?;
    saved
        .map(String::into_bytes)
        .map_err(|error| note_swallowed(cx, ERROR_KEY, &error))
        .ok()
}
