//! Async tasks as jobs on an [apalis](https://docs.rs/apalis) queue. Needs the `apalis` feature.
//!
//! Any JSON back end will do: `apalis-sqlite` needs no server, and `apalis-redis` or
//! `apalis-postgres` serves many machines. A job whose worker dies runs again elsewhere, so `work`
//! must be safe to repeat.
//!
//! This is for building a worker of your own. On SQLite or Postgres, `cmdx::jobs::Jobs` is a whole one.
//! apalis's `SqliteStorage::setup` turns off `synchronous` on the pool that it gets, so give it a database of its own.
//!
//! ```
//! use apalis::prelude::{TaskSink, WorkerBuilder, WorkerContext};
//! use apalis_sqlite::{Config, SqlitePool, SqliteStorage};
//! use cmdx::{apalis::{Attempt, Job}, prelude::*};
//!
//! #[task]
//! #[derive(serde::Serialize, serde::Deserialize)]
//! struct Welcome { user: u64 }
//!
//! #[task]
//! impl Welcome {
//!     async fn work(&mut self) { println!("welcome, {}", self.user) }
//! }
//!
//! # tokio::runtime::Runtime::new()?.block_on(async {
//! let pool = SqlitePool::connect("sqlite::memory:").await?;
//! SqliteStorage::setup(&pool).await?;
//! // Name the queue: the default is the type's path, which changes when the task moves.
//! let mut queue = SqliteStorage::new(&pool).with_config(Config::default().queue("welcome"));
//! queue.push(Job::new(Welcome { user: 7 })).await?;
//!
//! let handler = async |job: Job<Welcome>, attempt: Attempt, worker: WorkerContext| {
//!     let report = job.run(attempt).await;
//!     worker.stop()?; // A real worker runs on.
//!     report
//! };
//! WorkerBuilder::new("worker-1").backend(queue).build(handler).run().await?;
//! # Ok::<(), Box<dyn std::error::Error>>(()) })?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod attempt;
mod faults;
mod payload;

use std::sync::{Arc, OnceLock};

use apalis_core::error::{AbortError, BoxDynError};
use serde_json::value::RawValue;

use crate::jobs::envelope::Envelope;
use crate::jobs::run::run_once;
use crate::jobs::{pace, storable};
use crate::middleware::Correlator;
use crate::support::clock;
use crate::{AsyncTask, Error, Report, RunContext, Verdict};
pub use attempt::Attempt;
use payload::Unreadable;

/// A task on a queue, with its correlation id. The context's typed values never travel: the worker
/// supplies its own. The [module](self) has an example.
///
/// | The run | The queue |
/// |---|---|
/// | succeeds or is skipped | acknowledges it (`Done`), and keeps the [`Report`] |
/// | is [throttled](Verdict::Throttled) | spends no attempt: the worker waits and runs it again from its payload, for as long as that lasts |
/// | has a [fault](Verdict::Fault) | retries it (`Failed`), up to the job's attempts, once the worker has waited for any `retry_after`, up to a minute |
/// | has a [final](Verdict::Final) error | keeps it with the reason, and gives up (`Killed`) |
/// | cannot start, since the payload no longer fits the task | keeps the payload with the reason, and gives up |
///
/// apalis retries at once, so the worker itself waits before it gives a fault back: about 0.2 s,
/// and twice as long after each further fault of that job in that process, up to a minute. A
/// waiting job keeps its place among the worker's concurrent jobs, and holds up a graceful stop. A
/// payload nested over 256 levels deep counts as one that does not fit. A NUL in a report or an error
/// becomes U+FFFD, since Postgres cannot store it.
///
/// A job that `cx.enqueue` wrote for a task of another name counts as one that does not fit.
///
/// ```
/// use cmdx::{apalis::Job, prelude::*};
///
/// #[task]
/// struct Welcome;
///
/// #[task]
/// impl Welcome {
///     async fn work(&mut self) {}
/// }
///
/// let report = pollster::block_on(Job::new(Welcome).with_correlation_id("signup-7").run_in(RunContext::new()))?;
/// assert_eq!(report.correlation_id(), Some("signup-7"));
/// # Ok::<(), Box<dyn std::error::Error + Send + Sync>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Job<T> {
    content: Result<Envelope<T>, Unreadable>,
    /// This is set for a job that was read from a queue.
    delivery: Option<Arc<Delivery<T>>>,
}

/// What the clones of one delivered job share.
#[derive(Debug)]
struct Delivery<T> {
    payload: Box<RawValue>,
    /// Reads the payload again. It is a pointer, since a job that is run need not be `Deserialize`.
    read: fn(&str) -> Result<Envelope<T>, String>,
    /// A hash of its payload, which tells it from other jobs when it comes again.
    fingerprint: u64,
    /// Why it was given up. apalis's retry layer cannot see that, and runs a clone.
    given_up: OnceLock<Error>,
}

impl<T> Job<T> {
    /// A job with the ambient correlation id, if there is one.
    pub fn new(task: T) -> Self {
        Self {
            content: Ok(Envelope::new(task, Correlator::current())),
            delivery: None,
        }
    }

    /// The job with this correlation id instead.
    #[must_use]
    pub fn with_correlation_id(mut self, id: impl Into<String>) -> Self {
        if let Ok(envelope) = &mut self.content {
            envelope.correlation_id = Some(id.into());
        }
        self
    }
}

impl<T: AsyncTask> Job<T> {
    /// Runs the task in an empty context. `WorkerBuilder::build` takes this as the handler.
    ///
    /// # Errors
    /// Whenever the queue is not to acknowledge the job.
    pub async fn run(self, attempt: Attempt) -> Result<Report, BoxDynError> {
        self.run_in(RunContext::new().with(attempt)).await
    }

    /// Runs the task in a context that the worker filled. With the job's [`Attempt`] in that, a fault in its last
    /// attempt gives the job up on every back end.
    ///
    /// # Errors
    /// Whenever the queue is not to acknowledge the job.
    pub async fn run_in(self, mut cx: RunContext) -> Result<Report, BoxDynError> {
        let give_up = |error| AbortError::new(error).into();
        let mut envelope = self.content.map_err(storable::error).map_err(give_up)?;
        if let Some(name) = envelope
            .name
            .as_ref()
            .filter(|name| *name != T::DECLARATION.identity.name)
        {
            return Err(give_up(
                format!("the job was queued as {name:?}, and this handler runs another task")
                    .into(),
            ));
        }
        let (delivery, is_last) = (
            self.delivery,
            cx.get::<Attempt>().is_some_and(Attempt::is_last),
        );
        if let Some(error) = delivery
            .as_ref()
            .and_then(|delivery| delivery.given_up.get())
        {
            return Err(give_up(storable::error(error.clone())));
        }
        let fingerprint = delivery.as_ref().map(|delivery| delivery.fingerprint);
        let earlier = fingerprint.map(faults::take);
        let id = envelope.correlate(&mut cx);
        let run = run_unthrottled(envelope.task, delivery.as_deref(), cx);
        match Correlator::scope_async(id, Box::pin(run)).await {
            Ok(report) => Ok(storable::report(report)),
            Err(error) if error.verdict() != Verdict::Final && !is_last => {
                let backoff = earlier.map(|earlier| pace::backoff(earlier, pace::LONGEST_PAUSE));
                let pause = error.retry_after().or(backoff).unwrap_or_default();
                clock::sleep(pause.min(pace::LONGEST_PAUSE)).await;
                if let Some((fingerprint, earlier)) = fingerprint.zip(earlier) {
                    faults::keep(fingerprint, earlier.saturating_add(1));
                }
                Err(storable::error(error))
            }
            Err(error) => {
                // The error is kept only if a clone could ask for it, since a shared error cannot
                // be taken out by its type.
                if let Some(delivery) = delivery.filter(|shared| Arc::strong_count(shared) > 1) {
                    delivery.given_up.get_or_init(|| error.clone());
                }
                Err(give_up(storable::error(error)))
            }
        }
    }
}

/// Runs the task until something other than a limit ends it, or the context's deadline passes.
async fn run_unthrottled<T: AsyncTask>(
    mut task: T,
    delivery: Option<&Delivery<T>>,
    mut cx: RunContext,
) -> Result<Report, Error> {
    loop {
        match run_once(&mut task, &mut cx).await {
            Err(error) if error.verdict() == Verdict::Throttled && !cx.is_late() => {
                clock::sleep(pace::after_throttle(&error).min(pace::LONGEST_PAUSE)).await
            }
            end => return end,
        }

        // A layer may have changed the task before the limit turned it away.
        if let Some(Ok(envelope)) = delivery.map(|delivery| (delivery.read)(delivery.payload.get()))
        {
            task = envelope.task;
        }
    }
}
