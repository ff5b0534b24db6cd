//! [`Tasks`].

use std::any::TypeId;
use std::collections::BTreeMap;
use std::fmt;
use std::panic::catch_unwind;
use std::time::Duration;

use futures_util::future::BoxFuture;
use serde::de::DeserializeOwned;

use super::interface::{ATTEMPTS, StoredJob};
use super::payload::Head;
use crate::jobs::envelope;
use crate::jobs::run::run_once;
use crate::support::ambient::Correlator;
use crate::{AsyncTask, Error, Report, RunContext};

/// Starts the error of each job that a process cannot read.
pub(in crate::jobs) const UNREADABLE: &str = "the job's payload cannot be read";

/// A task that has been read from its payload.
pub(super) type Ready =
    Box<dyn FnOnce(RunContext) -> BoxFuture<'static, Result<Report, Error>> + Send>;

/// A task's type, under one of its names.
#[derive(Clone)]
struct Named {
    name: String,
    task: TypeId,
    read: fn(&str) -> Result<Ready, String>,
}

impl Named {
    fn new<T: AsyncTask + DeserializeOwned + 'static>(name: String) -> Self {
        let read = |text: &str| {
            let mut envelope = envelope::read::<T>(text)?;
            let ready: Ready = Box::new(move |mut cx| {
                let id = envelope.correlate(&mut cx);
                let run = async move { run_once(&mut envelope.task, &mut cx).await };
                Box::pin(Correlator::scope_async(id, run))
            });
            Ok(ready)
        };
        Self {
            name,
            task: TypeId::of::<T>(),
            read,
        }
    }
}

/// The tasks that an [`Engine`](super::Engine) knows, and how it writes undos. `Jobs` has a method of the same name
/// for each of these, which describes it.
#[derive(Clone)]
#[must_use]
pub struct Tasks {
    jobs: BTreeMap<String, Vec<Named>>,
    /// In the order registered.
    undos: Vec<Named>,
    pub(in crate::jobs) undo_delay: Duration,
    pub(in crate::jobs) undo_attempts: u32,
}

impl Default for Tasks {
    fn default() -> Self {
        Self {
            jobs: BTreeMap::new(),
            undos: Vec::new(),
            undo_delay: Duration::from_secs(30),
            undo_attempts: ATTEMPTS,
        }
    }
}

impl Tasks {
    /// Adds a task to a queue.
    ///
    /// # Panics
    /// If the queue has another task of that name.
    #[track_caller]
    pub fn job<T: AsyncTask + DeserializeOwned + 'static>(self, queue: impl Into<String>) -> Self {
        self.job_was::<T>(queue, T::DECLARATION.identity.name)
    }

    /// Adds a task to a queue, under its own name and an earlier one.
    ///
    /// # Panics
    /// If the queue has another task of either name.
    #[track_caller]
    pub fn job_was<T: AsyncTask + DeserializeOwned + 'static>(
        mut self,
        queue: impl Into<String>,
        name: impl Into<String>,
    ) -> Self {
        let queue = queue.into();
        let tasks = self.jobs.entry(queue.clone()).or_default();
        for name in [T::DECLARATION.identity.name.to_owned(), name.into()] {
            match tasks.iter().find(|known| known.name == name) {
                Some(known) => assert!(
                    known.task == TypeId::of::<T>(),
                    "the queue {queue:?} already has another task named {name:?}; give one of them its own queue"
                ),
                None => tasks.push(Named::new::<T>(name)),
            }
        }
        self
    }

    /// Adds an undo. A type that had this name loses it, since its undos would be read as another type.
    pub fn undo<T: AsyncTask + DeserializeOwned + 'static>(
        mut self,
        name: impl Into<String>,
    ) -> Self {
        let added = Named::new::<T>(name.into());
        self.undos
            .retain(|known| known.name != added.name || known.task == added.task);
        self.undos.push(added);
        self
    }

    /// Sets how long a new undo waits before a worker looks at it.
    pub fn undo_delay(self, undo_delay: Duration) -> Self {
        Self { undo_delay, ..self }
    }

    /// Sets how often a new undo may be tried.
    pub fn undo_attempts(self, attempts: u32) -> Self {
        Self {
            undo_attempts: attempts.max(1),
            ..self
        }
    }

    /// The queues that have tasks.
    pub fn queues(&self) -> impl Iterator<Item = &str> {
        self.jobs.keys().map(String::as_str)
    }

    /// The name under which undos of this type are written.
    pub(in crate::jobs) fn undo_name(&self, task: TypeId) -> Option<&str> {
        let mut undos = self.undos.iter();
        undos.find_map(|known| (known.task == task).then_some(&*known.name))
    }

    /// The task of a job or an undo, or why there is none. That repeats no value of the payload.
    pub(super) fn read(&self, job: &StoredJob) -> Result<Ready, String> {
        let head = Head::read(&job.payload);
        let (known, name) = match job.operation {
            Some(_) => (&self.undos[..], Some(head.undo.unwrap_or_default())),
            None => (
                self.jobs.get(&job.queue).map_or(&[][..], Vec::as_slice),
                head.name,
            ),
        };
        let read = || {
            let task = known
                .iter()
                .find(|known| name.as_ref().is_none_or(|name| known.name == *name));
            let unknown = || {
                format!(
                    "this worker has no task named {:?} there",
                    name.as_deref().unwrap_or_default()
                )
            };
            let text = str::from_utf8(&job.payload).map_err(|error| error.to_string())?;
            let read = task.ok_or_else(unknown)?.read;
            catch_unwind(|| read(text)).unwrap_or_else(|_| Err("its `Deserialize` panicked".into()))
        };
        read().map_err(|why| format!("{UNREADABLE}: {why}"))
    }

    /// Whether this process could run the job or the undo.
    pub(in crate::jobs) fn can_read(&self, job: &StoredJob) -> bool {
        self.read(job).is_ok()
    }
}

impl fmt::Debug for Tasks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tasks")
            .field("queues", &self.jobs.keys())
            .field(
                "undos",
                &Vec::from_iter(self.undos.iter().map(|undo| &undo.name)),
            )
            .finish_non_exhaustive()
    }
}
