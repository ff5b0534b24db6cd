//! [`Jobs`].

use std::fmt;
use std::future::pending;
use std::pin::pin;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use cmdx::jobs::{Engine, Fence, NewJob, Tasks};
use cmdx::{AsyncTask, RunContext};
use futures_util::future::select;
use riverqueue::database::{PostgresDatabase, SchemaName};
use riverqueue::{
    BoxError, Client, ClientBuilder, MaintenanceConfig, PeriodicJob, PeriodicSchedule, QueueConfig,
    Retention, Workers,
};
use serde::{Serialize, de::DeserializeOwned};
use sqlx::PgPool;

use crate::envelope::{Envelope, pack};
use crate::queue::RiverQueue;
use crate::worker::{NewContext, TaskWorker};
use crate::{UNDO_QUEUE, running, setup};

/// River rescues a job once both this and the job's own limit have passed. It is twice River's default limit.
const RESCUE_AFTER: Duration = Duration::from_secs(120);

/// The least time between two claims on one queue, and between two notifications for it.
const FETCH_COOLDOWN: Duration = Duration::from_millis(10);

/// The longest time limit, which no clock overflows on.
const LONGEST_LIMIT: Duration = Duration::from_secs(10 * 365 * 86_400);

type Configure = Arc<dyn Fn(ClientBuilder) -> ClientBuilder + Send + Sync>;

/// River's queues in one database, the tasks that serve them, and their worker.
///
/// It has the methods of `cmdx::jobs::Jobs` for registering tasks. The [crate](crate) has an example.
#[derive(Clone)]
#[must_use]
pub struct Jobs {
    pool: PgPool,
    schema: SchemaName,
    fence: Fence,
    tasks: Tasks,
    concurrency: usize,
    time_limit: Duration,
    workers: Workers,
    maintenance: MaintenanceConfig,
    changes: Vec<Configure>,
    /// These follow from all of the above, and are made on first use.
    writer: Arc<OnceLock<(Engine, RiverQueue)>>,
}

impl Jobs {
    /// Opens River in the pool's current schema, and runs those of its migrations that are missing. Several processes may
    /// do that at once.
    ///
    /// # Errors
    /// If the database refuses, or is behind a pooler that mixes up prepared statements.
    pub async fn open(pool: &PgPool) -> Result<Self, sqlx::Error> {
        let fence = Fence::open(pool).await?;
        let schema = SchemaName::new(fence.schema()).map_err(sqlx::Error::config)?;
        setup::migrate(pool, &schema)
            .await
            .map_err(sqlx::Error::Configuration)?;
        let maintenance = MaintenanceConfig::default()
            .with_rescue_after(RESCUE_AFTER)
            .with_cancelled_job_retention(Retention::Keep)
            .with_discarded_job_retention(Retention::Keep);
        Ok(Self {
            pool: pool.clone(),
            schema,
            fence,
            tasks: Tasks::default(),
            concurrency: 8,
            time_limit: Duration::from_secs(300),
            workers: Workers::new(),
            maintenance,
            changes: Vec::new(),
            writer: Arc::default(),
        })
    }

    fn with(mut self, change: impl FnOnce(&mut Self)) -> Self {
        change(&mut self);
        Self {
            writer: Arc::default(),
            ..self
        }
    }

    /// Has the worker run the jobs on this queue that were queued as a `T`.
    ///
    /// # Panics
    /// If the queue has another task of that name, or River would refuse the queue's name. That has up to 64 small
    /// letters and digits, with single `_`, `-` or `|` between them.
    #[track_caller]
    pub fn job<T: AsyncTask + DeserializeOwned + 'static>(self, queue: impl Into<String>) -> Self {
        let tasks = self.tasks.clone().job::<T>(self.checked(queue.into()));
        self.with(|own| own.tasks = tasks)
    }

    /// [`job`](Self::job) for a task that has been renamed. The jobs that were queued under `name` run as a `T` too.
    ///
    /// # Panics
    /// As [`job`](Self::job) does, for either name.
    #[track_caller]
    pub fn job_was<T: AsyncTask + DeserializeOwned + 'static>(
        self,
        queue: impl Into<String>,
        name: impl Into<String>,
    ) -> Self {
        let tasks = self
            .tasks
            .clone()
            .job_was::<T>(self.checked(queue.into()), name);
        self.with(|own| own.tasks = tasks)
    }

    /// [`job`](Self::job), and has River queue the task that `task` makes on this schedule.
    ///
    /// # Panics
    /// As [`job`](Self::job) does.
    #[track_caller]
    pub fn periodic<T: AsyncTask + Serialize + DeserializeOwned + 'static>(
        self,
        queue: impl Into<String>,
        schedule: impl PeriodicSchedule,
        task: impl Fn() -> T + Send + Sync + 'static,
    ) -> Self {
        let queue = queue.into();
        let jobs = self.job::<T>(&queue);
        let periodic = PeriodicJob::conditional(schedule, move || {
            let job = NewJob::new(&queue, &task());
            job.inspect_err(|error| tracing::error!("a periodic job could not be written: {error}"))
                .ok()
                .map(pack)
        });
        jobs.configure(move |builder| builder.periodic_job(periodic.clone()))
    }

    /// Lets `on_undo_durably` take a `T`, and has the worker run the undos of this name as one. A type may have several
    /// names: the first is written, and all are read.
    pub fn undo<T: AsyncTask + DeserializeOwned + 'static>(self, name: impl Into<String>) -> Self {
        self.with(|own| own.tasks = own.tasks.clone().undo::<T>(name))
    }

    /// How long after an undo is written a worker first looks at it: 30 seconds by default.
    pub fn undo_delay(self, delay: Duration) -> Self {
        self.with(|own| own.tasks = own.tasks.clone().undo_delay(delay))
    }

    /// How often an undo may fail before it is given up: 25 times by default. Its worker's death does not count.
    pub fn undo_attempts(self, attempts: u32) -> Self {
        self.with(|own| own.tasks = own.tasks.clone().undo_attempts(attempts))
    }

    /// How many jobs of each queue a worker runs at once: 8 by default, and at least 1.
    pub fn concurrency(self, jobs: usize) -> Self {
        self.with(|own| own.concurrency = jobs.max(1))
    }

    /// The deadline of each run of a job or an undo: five minutes by default. A run then has as long again to clean up,
    /// up to a minute, and River rescues a dead worker's job after that.
    ///
    /// # Panics
    /// If the limit is zero.
    #[track_caller]
    pub fn time_limit(self, limit: Duration) -> Self {
        assert!(!limit.is_zero(), "a job's time limit must be above zero");
        self.with(|own| own.time_limit = limit.min(LONGEST_LIMIT))
    }

    /// Runs River workers of your own in the same client. Add their queues through [`configure`](Self::configure).
    pub fn workers(self, workers: Workers) -> Self {
        self.with(|own| own.workers = workers)
    }

    /// Changes River's maintenance, starting from cmdx's defaults. Those rescue a job after two minutes at the soonest, and
    /// keep cancelled and discarded jobs until you delete them.
    pub fn maintenance(self, change: impl FnOnce(MaintenanceConfig) -> MaintenanceConfig) -> Self {
        self.with(|own| own.maintenance = change(own.maintenance.clone()))
    }

    /// Changes River's own settings, after cmdx has made its own. `change` is called for each client that is built.
    pub fn configure(
        self,
        change: impl Fn(ClientBuilder) -> ClientBuilder + Send + Sync + 'static,
    ) -> Self {
        self.with(|own| own.changes.push(Arc::new(change)))
    }

    /// The value for a context, through which `enqueue`, `schedule` and `on_undo_durably` write to River.
    ///
    /// # Panics
    /// If River refuses the settings, or [`configure`](Self::configure) has replaced the workers.
    #[track_caller]
    pub fn engine(&self) -> Engine {
        self.writer().0.clone()
    }

    /// River's client on the application's pool, to insert jobs of your own and to list, retry or cancel any.
    ///
    /// # Panics
    /// As [`engine`](Self::engine) does.
    #[track_caller]
    pub fn client(&self) -> Client {
        self.writer().1.client.clone()
    }

    /// Runs jobs and undos for ever, each in a context from `context`. If the future is dropped, so are the running jobs.
    ///
    /// # Panics
    /// As [`engine`](Self::engine) does.
    #[track_caller]
    pub fn run<C>(&self, context: C) -> impl Future<Output = ()> + Send + use<C>
    where
        C: Fn() -> RunContext + Send + Sync + 'static,
    {
        self.run_until(context, pending::<()>())
    }

    /// [`run`](Self::run), until `signal` is ready and the jobs that are running then have ended.
    ///
    /// # Panics
    /// As [`engine`](Self::engine) does.
    #[track_caller]
    pub fn run_until<C, S>(
        &self,
        context: C,
        signal: S,
    ) -> impl Future<Output = ()> + Send + use<C, S>
    where
        C: Fn() -> RunContext + Send + Sync + 'static,
        S: Future + Send,
    {
        let (jobs, (engine, queue)) = (self.clone(), self.writer().clone());
        let context: NewContext = Arc::new(context);
        async move {
            let pool = setup::pool_like(&jobs.pool);
            let client = || jobs.build(&pool, Some((engine.clone(), Arc::clone(&context))));
            let serve = running::serve(client, async { drop(signal.await) });
            select(
                pin!(serve),
                pin!(running::tidy(&engine, &queue, &jobs.pool, &pool)),
            )
            .await;
        }
    }

    #[track_caller]
    fn writer(&self) -> &(Engine, RiverQueue) {
        self.writer.get_or_init(|| {
            let queue = RiverQueue {
                client: self.build(&self.pool, None),
                fence: self.fence.clone(),
            };
            (
                Engine::new(queue.clone(), self.fence.clone(), self.tasks.clone()),
                queue,
            )
        })
    }

    /// The name, once River has accepted it.
    #[track_caller]
    fn checked(&self, queue: String) -> String {
        assert!(queue != UNDO_QUEUE, "the queue {queue:?} is cmdx's own");
        let built = self
            .builder(&self.pool, Arc::new(None))
            .and_then(|own| Ok(own.queue(&queue, QueueConfig::new(1)).build()?));
        if let Err(error) = built {
            panic!("River refuses the queue {queue:?}: {error}");
        }
        queue
    }

    fn builder(
        &self,
        pool: &PgPool,
        runner: Arc<Option<(Engine, NewContext)>>,
    ) -> Result<ClientBuilder, BoxError> {
        let mut workers = self.workers.clone();
        workers.add::<Envelope, _>(TaskWorker {
            runner,
            time_limit: self.time_limit,
        })?;
        Ok(
            Client::builder(PostgresDatabase::new(pool.clone()).with_schema(self.schema.clone()))
                .workers(workers),
        )
    }

    fn build(&self, pool: &PgPool, runner: Option<(Engine, NewContext)>) -> Client {
        let runner = Arc::new(runner);
        let built = self
            .builder(pool, Arc::clone(&runner))
            .and_then(|mut builder| {
                for queue in self.tasks.queues().chain([UNDO_QUEUE]) {
                    builder = builder.queue(queue, QueueConfig::new(self.concurrency));
                }
                // River's default pause between two claims would hold each queue to `concurrency` jobs in 100 ms.
                let builder = builder
                    .fetch_cooldown(FETCH_COOLDOWN)
                    .maintenance(self.maintenance.clone());
                Ok(self
                    .changes
                    .iter()
                    .fold(builder, |builder, change| change(builder))
                    .build()?)
            });
        let client = built.unwrap_or_else(|error| panic!("River refuses its settings: {error}"));
        // The builder keeps only the workers that it was given last, and cmdx's holds the other reference.
        assert!(
            Arc::strong_count(&runner) > 1,
            "`ClientBuilder::workers` has replaced cmdx's worker; give your own to `Jobs::workers` instead"
        );
        client
    }
}

impl fmt::Debug for Jobs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Jobs")
            .field("tasks", &self.tasks)
            .finish_non_exhaustive()
    }
}
