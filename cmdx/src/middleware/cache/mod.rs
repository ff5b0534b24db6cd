//! [`Cache`]. The shapes of its keys and entries are in `docs/formats.md`.

mod canonical;
mod store;

use std::any::type_name;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use sha2::{Digest, Sha256};

use super::setting::require_period;
use crate::TaskData;
use crate::prelude::*;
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

#[derive(Serialize, Deserialize)]
struct Entry {
    version: u32,
    /// The task's outputs when this was written. If it has gained one since, this is a miss.
    fields: Vec<String>,
    outputs: Map<String, Value>,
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
        let mut inputs = Vec::new();
        task.serialize_inputs(canonical::Writer(&mut inputs))?;
        Ok(format!(
            "cmdx:cache:{VERSION}:{}:{}:{:x}",
            self.prefix,
            type_name::<T>(),
            Sha256::digest(inputs)
        ))
    }

    fn call<T: TaskData>(&self, task: &mut T, cx: &mut RunContext, next: impl Next<T>) -> Flow {
        let (key, store) = (self.key(task)?, Store::of(self, cx)?);
        halt_on_hit(task, store.get(&key))?;
        if let Some(entry) = entry(next.run(task, cx)?, task) {
            store.set(key, entry, self.ttl);
        }
        Ok(())
    }

    async fn call_async<T: TaskData + Send>(
        &self,
        task: &mut T,
        cx: &mut RunContext,
        next: impl AsyncNext<T>,
    ) -> Flow {
        let (key, store) = (self.key(task)?, Store::of(self, cx)?);
        halt_on_hit(task, store.get_async(&key).await)?;
        let status = next.run(task, cx).await?;
        if let Some(entry) = entry(status, task) {
            store.set_async(key, entry, self.ttl).await;
        }
        Ok(())
    }
}

fn halt_on_hit<T: TaskData>(task: &mut T, stored: Option<Vec<u8>>) -> Flow {
    if let Some(entry) = stored.and_then(|bytes| serde_json::from_slice::<Entry>(&bytes).ok())
        && entry.version == VERSION
        && T::output_names()
            .iter()
            .all(|name| entry.fields.iter().any(|field| field == name))
        && task.restore_outputs(entry.outputs).is_ok()
    {
        success!(cache_hit: true);
    }
    Ok(())
}

fn entry<T: TaskData>(status: Status, task: &T) -> Option<Vec<u8>> {
    if status != Status::Success {
        return None;
    }
    let fields = T::output_names()
        .iter()
        .map(|&name| name.to_owned())
        .collect();
    serde_json::to_vec(&Entry {
        version: VERSION,
        fields,
        outputs: task.save_outputs().ok()?,
    })
    .ok()
}
