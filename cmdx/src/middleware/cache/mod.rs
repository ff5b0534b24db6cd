//! [`Cache`]. The shapes of its keys and entries are in `docs/formats.md`.

mod in_process;
#[cfg(feature = "redis")]
mod in_redis;
mod lookup;
mod single_flight;
mod store;

use std::any::type_name;
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Map, Value};
use sha2::{Digest, Sha256};

use super::saved::Saved;
use super::setting::{note_swallowed, require_period};
use crate::TaskData;
use crate::middleware::internals::{CommitHook, Obstacle, StoredValue, Terms, Watched, forbid};
use crate::prelude::*;
use crate::support::canonical::{self, Order};
use crate::support::executor::at_once;
use crate::support::executor::boxed;
use crate::support::log::log;
use lookup::{CacheLookup, ERROR_KEY};
use store::Store;

const VERSION: u32 = 1;

/// Reuses the result of an earlier success with the same inputs, by default for 300 seconds.
///
/// A hit restores the value, the `#[output]` fields, the reason and the metadata that was written inside
/// this layer. It settles the run as a success with `cache_hit: true`, so nothing inside runs. The key is
/// an optional prefix, the task's full type name and all its inputs (see [`TaskData`]). The order of a
/// `HashSet` or a `HashMap` is no part of it.
///
/// If anything inside this layer looks up a typed value from outside it, such as a dependency, the caller
/// or a pool, the answer may be that caller's alone. The run then raises, unless the layer has a
/// [`prefix`](Self::prefix) or is [`shared`](Self::shared).
///
/// - A result that could yet be taken back, because a transaction is open or the run registered
///   actions, is stored only once the outermost run has committed.
/// - Concurrent misses of one key in a process run the task once: the others wait, for at most a
///   minute, and all run at once if it fails. Inside an open transaction a miss never waits.
/// - [`forget`](Self::forget) wins over each run that had missed before it, in any process: such a run
///   stores nothing. In Redis, nor does one that takes over an hour.
/// - An [undo](RunContext::is_undoing) always runs, and stores nothing.
/// - A result that JSON cannot bring back, such as infinity or one that `PartialEq` finds changed, is not
///   stored.
/// - While Redis is down the task simply runs. Each error that the cache goes on despite is logged,
///   and is in the run's metadata as `cache_error`.
///
/// Entries go to the context's `RedisStore` if it has one. In process, all caches share 64 MiB.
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
    /// Whether the user has said who may have these answers.
    has_audience: bool,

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
            has_audience: false,
            #[cfg(feature = "redis")]
            location: Default::default(),
        }
    }

    /// Keeps entries for this many seconds.
    pub fn secs(seconds: u64) -> Self {
        Self::new(Duration::from_secs(seconds))
    }

    /// Keeps these entries apart from those of other prefixes. Put in it whatever the answer takes from the
    /// context, such as the user or the tenant.
    pub fn prefix(self, prefix: impl Into<String>) -> Self {
        Self {
            prefix: prefix.into(),
            ..self.shared()
        }
    }

    /// Says that every caller may have the same answer, whatever the task takes from the context. It changes no
    /// key.
    pub fn shared(self) -> Self {
        Self {
            has_audience: true,
            ..self
        }
    }

    /// Keeps entries in this process, even if the context has a `RedisStore`.
    pub fn in_process(self) -> Self {
        Self {
            #[cfg(feature = "redis")]
            location: super::redis_store::Location::Process,
            ..self
        }
    }

    fn key<T: TaskData>(&self, task: &T) -> Flow<String> {
        require_period(self.ttl, "time to live")?;
        let inputs = canonical::fields(Order::Counts, |fields| task.__inputs(fields, false))?;
        let (prefix, name, digest) = (&self.prefix, type_name::<T>(), Sha256::digest(inputs));
        Ok(format!("cmdx:cache:{VERSION}:{prefix}:{name}:{digest:x}"))
    }

    /// Removes the entry of a task with these inputs. This cache must have the prefix and the store
    /// of the one that made it. If `cx` has a transaction open, the entry is removed again at its commit,
    /// since until then other runs read the old rows. It does not build for a task with a `transform`:
    ///
    /// ```compile_fail,E0080
    /// use cmdx::{middleware::Cache, prelude::*};
    ///
    /// #[task]
    /// struct Quote(#[input(transform = str::make_ascii_uppercase)] String);
    ///
    /// #[task]
    /// impl Quote {
    ///     fn work(&mut self) {}
    /// }
    ///
    /// let _ = Cache::default().forget(&Quote("acme".into()), &RunContext::new());
    /// ```
    ///
    /// # Errors
    /// If the inputs cannot be serialized, or the store is missing or down.
    pub fn forget(&self, task: &impl TaskData, cx: &RunContext) -> Flow {
        let (store, key) = self.forget_at_commit(task, cx)?;
        at_once(store.remove(&key, false))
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
        let entry = self.forget_at_commit(task, cx);
        async move {
            let (store, key) = entry?;
            store.remove(&key, true).await
        }
    }

    /// Has the task's entry removed when each open transaction commits, and gives its store and its key.
    fn forget_at_commit<T: TaskData>(&self, task: &T, cx: &RunContext) -> Flow<(Store, String)> {
        forbid(T::forbid_transform::<Untidied>);
        let entry = (Store::of(self, cx)?, self.key(task)?);
        let (own, task) = (entry.clone(), type_name::<T>());
        let hook: CommitHook = Arc::new(move |may_await| {
            let (store, key) = own.clone();
            Box::pin(async move {
                if let Err(error) = store.remove(&key, may_await).await {
                    log!(
                        WARN,
                        "an entry of {task} could not be forgotten at the commit: {:?}",
                        error.to_string()
                    );
                }
            })
        });
        if let Some(open) = cx.transactions() {
            open.at_commit(&hook);
        }
        #[cfg(feature = "__sqlx")]
        if let Some(saga) = crate::db::saga::SagaState::of(cx) {
            saga.state().at_commit(hook);
        }
        Ok(entry)
    }

    /// Notes what a miss reads from outside, unless the layer knows its audience.
    fn watch<'a>(&self, cx: &'a mut RunContext) -> Watched<'a> {
        let terms = Terms {
            layer: "Cache",
            method: "prefix",
            exemption: None,
        };
        let is_needed = !self.has_audience && !cx.is_undoing();
        Watched::new(cx, is_needed.then_some(terms))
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
        let (before, mut watched) = (cx.metadata().clone(), self.watch(cx));
        let mut result = next.run(task, watched.cx);
        match entry(&mut result, task, &mut watched, &before) {
            Some(entry) => at_once(lookup.keep(watched.cx, entry)),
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
            let (before, mut watched) = (cx.metadata().clone(), self.watch(cx));
            let mut result = next.run(task, watched.cx).await;
            if let Some(lookup) = lookup {
                match entry(&mut result, task, &mut watched, &before) {
                    Some(entry) => lookup.keep(watched.cx, entry).await,
                    None => lookup.give_up(),
                }
            }
            result.map(drop)
        })
        .await
    }
}

/// `forget` only borrows its task, so it would look under the key of the inputs as they were given.
struct Untidied;

impl Obstacle for Untidied {
    const MESSAGE: &'static str = "`Cache::forget` cannot apply this `transform`, and would miss the entry; tidy this \
                                   input where the task is built instead";
}

fn halt_on_hit<T: TaskData + StoredValue>(
    task: &mut T,
    cx: &mut RunContext,
    stored: Option<Vec<u8>>,
) -> Flow {
    match stored.map(|text| Saved::read(&text)?.restore(task, cx, true, "cache_hit")) {
        Some(Ok(halt)) => return halt,
        Some(Err(error)) => note_swallowed(cx, ERROR_KEY, &error),
        None => {}
    }
    Ok(())
}

/// The entry of a success. If that could be one caller's alone, the `result` becomes an error instead.
fn entry<T: TaskData + StoredValue>(
    result: &mut Flow<Status>,
    task: &T,
    watched: &mut Watched<'_>,
    before: &Map<String, Value>,
) -> Option<Vec<u8>> {
    if !matches!(result, Ok(Status::Success)) {
        return None;
    }
    watched
        .check()
        .map_err(|refusal| *result = Err(refusal))
        .ok()?;
    let text = Saved::of(task, watched.cx, before).and_then(|saved| saved.write());
    text.map(String::into_bytes)
        .map_err(|error| note_swallowed(watched.cx, ERROR_KEY, &error))
        .ok()
}
