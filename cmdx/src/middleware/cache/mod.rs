//! [`Cache`]. The shapes of its keys and entries are in `docs/formats.md`.

mod store;

use std::any::type_name;
use std::time::Duration;

use super::saved;
use super::setting::require_period;
use crate::TaskData;
use crate::prelude::*;
use crate::task::data::StoredValue;
use store::Store;

const VERSION: u32 = 1;

/// Reuses the outputs of an earlier success with the same inputs, by default for 300 seconds.
///
/// A hit restores the `#[output]` fields and settles the run as a success with `cache_hit: true`,
/// so nothing inside this layer runs. The key is an optional prefix, the task's full type name and
/// all its inputs (see [`TaskData`]); the order of a `HashMap` or `HashSet` does not change it.
/// An entry that cannot be read is a miss. Concurrent misses each run the task.
///
/// In process, all caches share 64 MiB. With Redis, the task simply runs while Redis is down.
///
/// Needs the `cache` feature, or `redis`.
///
/// ```
/// use cmdx::middleware::Cache;
/// use cmdx::prelude::*;
///
/// #[task]
/// struct Quote { symbol: &'static str, #[output] cents: Option<u64> }
///
/// #[task]
/// impl Quote {
///     register!(middleware, Cache::secs(60));
///     fn work(&mut self) { self.cents = Some(4200) }
/// }
///
/// let quote = || Quote { symbol: "ACME", cents: None }.execute();
/// assert!(quote()?.metadata().is_empty());
///
/// let second = quote()?;
/// assert_eq!(second.metadata()["cache_hit"], true);
/// assert_eq!(second.task().cents, Some(4200));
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

    fn call<T: TaskData + StoredValue>(
        &self,
        task: &mut T,
        cx: &mut RunContext,
        next: impl Next<T>,
    ) -> Flow {
        let (key, store) = (self.key(task)?, Store::of(self, cx)?);
        halt_on_hit(task, cx, store.get(&key))?;
        if let Some(entry) = entry(next.run(task, cx)?, task, cx) {
            store.set(key, entry, self.ttl);
        }
        Ok(())
    }

    async fn call_async<T: TaskData + StoredValue + Send>(
        &self,
        task: &mut T,
        cx: &mut RunContext,
        next: impl AsyncNext<T>,
    ) -> Flow {
        let (key, store) = (self.key(task)?, Store::of(self, cx)?);
        halt_on_hit(task, cx, store.get_async(&key).await)?;
        let status = next.run(task, cx).await?;
        if let Some(entry) = entry(status, task, cx) {
            store.set_async(key, entry, self.ttl).await;
        }
        Ok(())
    }
}

fn halt_on_hit<T: TaskData + StoredValue>(
    task: &mut T,
    cx: &mut RunContext,
    stored: Option<Vec<u8>>,
) -> Flow {
    if stored.is_some_and(|text| saved::restore(task, cx, &text, true).is_ok()) {
        success!(cache_hit: true);
    }
    Ok(())
}

fn entry<T: TaskData + StoredValue>(status: Status, task: &T, cx: &RunContext) -> Option<Vec<u8>> {
    (status == Status::Success)
        .then(|| saved::save(task, cx).ok())?
        .map(String::into_bytes)
}
