//! Tasks by name, for a console, a script or a command line. Needs the `catalog` feature.

mod answer;
#[cfg(feature = "clap")]
mod cli;
mod entry;

use std::fmt;

use schemars::JsonSchema;
use serde_core::de::DeserializeOwned;
use serde_json::Value;

use crate::{AsyncTask, Error, ErrorKind, RunContext, SerializeValue, SyncTask};
pub use answer::Answer;
pub use entry::Entry;

/// Runs tasks by name, with JSON in and out. With the `clap` feature it is also a command line.
///
/// It takes tasks that are `Deserialize` and `JsonSchema`, and whose value is `Serialize`.
///
/// ```
/// use cmdx::{Catalog, prelude::*};
/// use serde_json::json;
///
/// /// Bans a user.
/// #[task]
/// #[derive(serde::Deserialize, schemars::JsonSchema)]
/// struct Ban { #[input(min = 1)] user: u64 }
///
/// #[task]
/// impl Ban {
///     fn work(&mut self) -> Flow<u64> { Ok(self.user) }
/// }
///
/// let catalog = Catalog::new().add::<Ban>("ban");
/// catalog.check(&RunContext::new())?;
/// assert_eq!(catalog.run("ban", json!({ "user": 7 }), RunContext::new())?.value(), 7);
///
/// let refused = catalog.run("ban", json!({}), RunContext::new())?;
/// assert_eq!(refused.report().reason(), Some("user must be present"));
/// # Ok::<(), cmdx::Error>(())
/// ```
#[derive(Clone, Default)]
pub struct Catalog {
    entries: Vec<Entry>,
}

impl Catalog {
    /// A catalog with no tasks.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a sync task.
    ///
    /// # Panics
    /// If the name is taken.
    #[must_use]
    #[track_caller]
    #[allow(clippy::should_implement_trait)]
    pub fn add<T>(self, name: impl Into<String>) -> Self
    where
        T: SyncTask + SerializeValue + DeserializeOwned + JsonSchema,
    {
        self.push(Entry::of_sync::<T>(name.into()))
    }

    /// Adds an async task.
    ///
    /// # Panics
    /// If the name is taken.
    #[must_use]
    #[track_caller]
    pub fn add_async<T>(self, name: impl Into<String>) -> Self
    where
        T: AsyncTask + SerializeValue + DeserializeOwned + JsonSchema + 'static,
    {
        self.push(Entry::of_async::<T>(name.into()))
    }

    #[track_caller]
    fn push(mut self, entry: Entry) -> Self {
        let name = entry.name();
        assert!(
            self.iter().all(|known| known.name() != name),
            "the catalog already has a task named {name:?}"
        );
        self.entries.push(entry);
        self
    }

    /// The tasks, in the order in which they were added.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Entry> {
        self.entries.iter()
    }

    /// The task of this name.
    ///
    /// # Errors
    /// [`UnknownTask`](ErrorKind::UnknownTask), which lists the names that are near it.
    pub fn get(&self, name: &str) -> Result<&Entry, Error> {
        let found = self.iter().find(|entry| entry.name() == name);
        found.ok_or_else(|| self.unknown(name))
    }

    fn unknown(&self, name: &str) -> Error {
        // No real name is this long, and the cut bounds both the comparison and the message.
        let name = String::from_iter(name.chars().take(128));
        let typed = name.trim().to_lowercase();
        let is_near = |known: &&str| strsim::jaro(&known.to_lowercase(), &typed) > 0.7;
        let near = self.iter().map(Entry::name).filter(is_near);
        let message = match Vec::from_iter(near.map(|known| format!("{known:?}"))).join(" or ") {
            near if near.is_empty() => format!("there is no task named {name:?}"),
            near => format!("there is no task named {name:?}; did you mean {near}?"),
        };
        Error::new(ErrorKind::UnknownTask, &name, message, None)
    }

    /// Checks that the context has the dependencies of each task and of its callbacks. Call it at start-up.
    ///
    /// It sees parameters, and runs nothing. So the context needs the values that layers insert as well, and
    /// a step is checked if it is in the catalog too.
    ///
    /// # Errors
    /// [`MissingDependency`](ErrorKind::MissingDependency), with a line for each one and its task.
    pub fn check(&self, cx: &RunContext) -> Result<(), Error> {
        let lines = self.iter().flat_map(|entry| {
            let line = |ty| format!("\n  {} needs `{ty}`", entry.name());
            entry.missing(cx).into_iter().map(line)
        });
        let lines = String::from_iter(lines);
        if lines.is_empty() {
            return Ok(());
        }
        let message =
            format!("the context lacks dependencies; add each with `.with(value)`:{lines}");
        Err(Error::new(ErrorKind::MissingDependency, "", message, None))
    }

    /// Runs a sync task, with no runtime. Input that does not fit is a failed report with a violation.
    ///
    /// # Errors
    /// As for [`SyncTask::execute`]; [`UnknownTask`](ErrorKind::UnknownTask) if there is no sync task of this
    /// name; and [`NoValue`](ErrorKind::NoValue), with the report, if JSON cannot hold the value.
    pub fn run(&self, name: &str, input: Value, cx: RunContext) -> Result<Answer, Error> {
        self.get(name)?.run(input, cx)
    }

    /// [`run`](Self::run) for any task, sync or async.
    ///
    /// # Errors
    /// As for [`run`](Self::run).
    pub async fn run_async(
        &self,
        name: &str,
        input: Value,
        cx: RunContext,
    ) -> Result<Answer, Error> {
        self.get(name)?.run_async(input, cx).await
    }
}

impl fmt::Debug for Catalog {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list()
            .entries(self.iter().map(Entry::name))
            .finish()
    }
}
