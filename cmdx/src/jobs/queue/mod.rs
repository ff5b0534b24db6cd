//! [`Jobs`]: the embedded queue, its tables and its worker.

mod attempt;
mod database;
pub(super) mod durable;
mod events;
mod heartbeat;
mod lossless;
#[cfg(feature = "apalis-postgres")]
mod on_postgres;
#[cfg(feature = "apalis-sqlite")]
mod on_sqlite;
mod operation;
mod payload;
mod phrases;
mod schedule;
mod settings;
mod store;
mod stuck;
mod table;
mod worker;

use std::any::TypeId;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{join, pending};
use serde::de::DeserializeOwned;

use crate::{AsyncTask, RunContext};
pub use schedule::Schedule;
use settings::{Settings, handler};
use store::{Source, Store};
pub use stuck::Stuck;
use worker::Worker;

/// The queues of one database, the tasks that serve them, and their worker. Clones are cheap.
///
/// The [module](crate::jobs) has an example and the rules.
#[derive(Clone)]
pub struct Jobs {
    store: Arc<Store>,
    settings: Arc<Settings>,
}

impl Jobs {
    /// Opens the queues in the database of a `PgPool` or a `SqlitePool`, and makes the tables that are
    /// missing. It adopts those that apalis's own `setup` made, and leaves the pool's pragmas and the
    /// application's own migrations as they are.
    ///
    /// # Errors
    /// If the database refuses, or if it is SQLite and has a table of its own named `jobs` or `workers`.
    pub async fn open(pool: &impl Source) -> sqlx::Result<Self> {
        Ok(Self {
            store: pool.open().await?,
            settings: Arc::default(),
        })
    }

    fn with(mut self, change: impl FnOnce(&mut Settings)) -> Self {
        change(Arc::make_mut(&mut self.settings));
        self
    }

    /// Has the worker run the jobs on this queue as a `T`.
    #[must_use]
    pub fn job<T: AsyncTask + DeserializeOwned + 'static>(self, queue: impl Into<String>) -> Self {
        self.with(|settings| _ = settings.jobs.insert(queue.into(), handler::<T>))
    }

    /// Lets [`on_undo_durably`](RunContext::on_undo_durably) take a `T`, and has the worker run the undos
    /// of this name as one. A type may have several names: the first is written, and all are read.
    #[must_use]
    pub fn undo<T: AsyncTask + DeserializeOwned + 'static>(self, name: impl Into<String>) -> Self {
        self.with(|settings| settings.add_undo(TypeId::of::<T>(), name.into(), handler::<T>))
    }

    /// How many jobs a worker runs at once: 8 by default, and at least 1. Undos have as many places of
    /// their own, so that slow jobs hold up no refund.
    #[must_use]
    pub fn concurrency(self, jobs: usize) -> Self {
        self.with(|settings| settings.concurrency = jobs.max(1))
    }

    /// How long after an undo is written a worker first looks at it: 30 seconds by default. Make it longer
    /// than the longest call that an undo takes back.
    #[must_use]
    pub fn undo_delay(self, delay: Duration) -> Self {
        self.with(|settings| settings.undo_delay = delay)
    }

    /// How often a worker tries an undo before it is stuck: 25 times by default, and at least once.
    #[must_use]
    pub fn undo_attempts(self, attempts: u32) -> Self {
        self.with(|settings| settings.undo_attempts = attempts.max(1))
    }

    /// Runs jobs and undos for ever, each in a context from `context`. If the future is dropped, so are
    /// the running jobs, and a worker takes them over after 30 seconds.
    pub fn run<C>(&self, context: C) -> impl Future<Output = ()> + Send + use<C>
    where
        C: Fn() -> RunContext + Send + Sync + 'static,
    {
        self.run_until(context, pending::<()>())
    }

    /// [`run`](Self::run), until `signal` is ready and the jobs that are running then have ended.
    pub fn run_until<C, S>(
        &self,
        context: C,
        signal: S,
    ) -> impl Future<Output = ()> + Send + use<C, S>
    where
        C: Fn() -> RunContext + Send + Sync + 'static,
        S: Future + Send,
    {
        let (context, signal) = (Arc::new(context), signal.map(drop).shared());
        let jobs = Worker::of_jobs(self, context.clone()).run_until(signal.clone());
        let undos = Worker::of_undos(self, context).run_until(signal);
        join(jobs, undos).map(drop)
    }

    /// The jobs and undos of any name that will not be tried again, oldest first.
    ///
    /// # Errors
    /// If the database cannot be read.
    pub async fn stuck(&self) -> sqlx::Result<Vec<Stuck>> {
        let mut rows = Vec::new();
        for table in self.store.tables() {
            rows.extend(table.stuck().await?);
        }
        rows.sort_by(|(one, _), (other, _)| one.id.cmp(&other.id));
        Ok(rows.into_iter().map(Stuck::new).collect())
    }

    /// Gives a stuck job all its attempts again, and says whether a job with this id was stuck.
    ///
    /// # Errors
    /// If the database refuses.
    pub async fn retry(&self, id: impl AsRef<str>) -> sqlx::Result<bool> {
        let mut was_stuck = false;
        for table in self.store.tables() {
            was_stuck |= table.retry(id.as_ref()).await?;
        }
        Ok(was_stuck)
    }

    /// Deletes a stuck job, and says whether a job with this id was stuck.
    ///
    /// # Errors
    /// If the database refuses.
    pub async fn dismiss(&self, id: impl AsRef<str>) -> sqlx::Result<bool> {
        let mut was_stuck = false;
        for table in self.store.tables() {
            was_stuck |= table.dismiss(id.as_ref()).await?;
        }
        Ok(was_stuck)
    }
}

impl fmt::Debug for Jobs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Jobs")
            .field("queues", &self.settings.jobs.keys())
            .field("undos", &self.settings.undos.keys())
            .finish_non_exhaustive()
    }
}
