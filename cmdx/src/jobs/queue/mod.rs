//! [`Jobs`]: the embedded queue, its tables and its worker.

mod counts;
mod heartbeat;
mod idle;
pub(super) mod insert;
mod notify;
#[cfg(feature = "apalis-postgres")]
mod on_postgres;
#[cfg(feature = "apalis-sqlite")]
mod on_sqlite;
mod phrases;
mod store;
mod stuck;
mod table;
mod takeover;
mod tidying;
mod turns;
mod worker;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{join, pending};
use serde::de::DeserializeOwned;

use super::engine::{Engine, Tasks};
use crate::{AsyncTask, RunContext};
pub use counts::Counts;
use store::{Source, Store};
pub use stuck::Stuck;
use table::UNDO_QUEUES;
use worker::{NewContext, Worker};

/// The queues of one database, the tasks that serve them, and their worker. Clones are cheap.
///
/// The [module](crate::jobs) has an example and the rules.
#[derive(Clone)]
pub struct Jobs {
    store: Arc<Store>,
    pub(super) engine: Engine,
    concurrency: usize,
}

impl Jobs {
    /// Opens the queues in the database of a `PgPool` or a `SqlitePool`, and makes the tables that are
    /// missing. It adopts those that apalis's own `setup` made, and leaves the pool's pragmas and the
    /// application's own migrations and functions as they are. The [module](crate::jobs#what-does-open-need) lists
    /// the rights that it needs.
    ///
    /// # Errors
    /// If the database refuses, if it is SQLite and has a table of its own named `jobs` or `workers`, or if it is behind
    /// a pooler that mixes up prepared statements.
    pub async fn open(pool: &impl Source) -> sqlx::Result<Self> {
        let store = pool.open().await?;
        let engine = Engine {
            queue: store.clone(),
            fence: store.fence.clone(),
            tasks: Arc::default(),
        };
        Ok(Self {
            store,
            engine,
            concurrency: 8,
        })
    }

    fn with(mut self, change: impl FnOnce(Tasks) -> Tasks) -> Self {
        self.engine.tasks = Arc::new(change(Arc::unwrap_or_clone(self.engine.tasks)));
        self
    }

    /// Has the worker run the jobs on this queue that were queued as a `T`. A queue may have several tasks, and a job
    /// that names none runs as the first.
    ///
    /// # Panics
    /// If the queue has another task of the same name, without its path.
    #[must_use]
    pub fn job<T: AsyncTask + DeserializeOwned + 'static>(self, queue: impl Into<String>) -> Self {
        self.with(|tasks| tasks.job::<T>(queue))
    }

    /// [`job`](Self::job) for a task that has been renamed. The jobs that were queued under `name` run as a `T` too.
    ///
    /// # Panics
    /// As [`job`](Self::job) does, for either name.
    #[must_use]
    pub fn job_was<T: AsyncTask + DeserializeOwned + 'static>(
        self,
        queue: impl Into<String>,
        name: impl Into<String>,
    ) -> Self {
        self.with(|tasks| tasks.job_was::<T>(queue, name))
    }

    /// Lets [`on_undo_durably`](RunContext::on_undo_durably) take a `T`, and has the worker run the undos
    /// of this name as one. A type may have several names: the first is written, and all are read.
    #[must_use]
    pub fn undo<T: AsyncTask + DeserializeOwned + 'static>(self, name: impl Into<String>) -> Self {
        self.with(|tasks| tasks.undo::<T>(name))
    }

    /// How many jobs a worker runs at once: 8 by default, and at least 1. Undos have as many places of
    /// their own, so that slow jobs hold up no refund.
    #[must_use]
    pub fn concurrency(self, jobs: usize) -> Self {
        Self {
            concurrency: jobs.max(1),
            ..self
        }
    }

    /// How long after an undo is written a worker first looks at it: 30 seconds by default. Make it longer
    /// than the longest call that an undo takes back.
    #[must_use]
    pub fn undo_delay(self, delay: Duration) -> Self {
        self.with(|tasks| tasks.undo_delay(delay))
    }

    /// How often a worker tries an undo before it is stuck: 25 times by default, and at least once.
    #[must_use]
    pub fn undo_attempts(self, attempts: u32) -> Self {
        self.with(|tasks| tasks.undo_attempts(attempts))
    }

    /// The value for a context. `Jobs` itself serves there too.
    pub fn engine(&self) -> Engine {
        self.engine.clone()
    }

    fn queues(&self) -> Vec<String> {
        let queues = self.engine.tasks.queues();
        queues
            .filter(|queue| !UNDO_QUEUES.contains(queue))
            .map(str::to_owned)
            .collect()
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
        let (context, signal): (NewContext, _) = (Arc::new(context), signal.map(drop).shared());
        let worker = |table, queues| {
            Worker::new(
                &self.engine,
                context.clone(),
                self.concurrency,
                table,
                queues,
            )
            .run_until(signal.clone())
        };
        let undos = worker(self.store.undos(), UNDO_QUEUES.map(str::to_owned).into());
        join(worker(&self.store.main, self.queues()), undos).map(drop)
    }

    /// For tests: runs the jobs that fall due `within` this time from now, with those that they queue and their
    /// retries. It runs them one at a time, in order and without waiting, and gives the number of runs. It starts no
    /// undo.
    ///
    /// # Errors
    /// If the database refuses.
    pub async fn run_until_idle<C>(&self, context: C, within: Duration) -> sqlx::Result<usize>
    where
        C: Fn() -> RunContext + Send + Sync + 'static,
    {
        idle::run(
            &self.engine,
            &self.store.main,
            &self.queues(),
            Arc::new(context),
            within,
        )
        .await
    }

    /// The counts of each queue that is registered or has unfinished jobs, by name.
    ///
    /// # Errors
    /// If the database cannot be read.
    pub async fn counts(&self) -> sqlx::Result<Vec<Counts>> {
        let mut all = Vec::new();
        for table in self.store.tables() {
            all.extend(table.counts().await?);
        }
        all.extend(self.engine.tasks.queues().map(Counts::empty));
        all.sort_by(|one, other| one.name().cmp(other.name()));
        all.dedup_by(|later, first| later.name() == first.name());
        Ok(all)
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
        rows.sort_by(|one, other| one.id().cmp(other.id()));
        Ok(rows)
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
            .field("tasks", &self.engine.tasks)
            .finish_non_exhaustive()
    }
}
