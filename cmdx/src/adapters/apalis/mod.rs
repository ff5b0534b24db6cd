//! Async tasks as jobs on an [apalis](https://docs.rs/apalis) queue. Needs the `apalis` feature.
//!
//! Any JSON back end will do: `apalis-sqlite` needs no server, and `apalis-redis` or
//! `apalis-postgres` serves many machines. A job whose worker dies runs again elsewhere, so `work`
//! must be safe to repeat.
//!
//! ```
//! use apalis::prelude::{TaskSink, WorkerBuilder, WorkerContext};
//! use apalis_sqlite::{Config, SqlitePool, SqliteStorage};
//! use cmdx::{apalis::Job, prelude::*};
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
//! let handler = async |job: Job<Welcome>, worker: WorkerContext| {
//!     let report = job.run().await;
//!     worker.stop()?; // A real worker runs on.
//!     report
//! };
//! WorkerBuilder::new("worker-1").backend(queue).build(handler).run().await?;
//! # Ok::<(), Box<dyn std::error::Error>>(()) })?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#[cfg(any(feature = "apalis-sqlite", feature = "apalis-postgres"))]
mod enqueue;
mod pace;
mod payload;

use std::sync::{Arc, OnceLock};

use apalis_core::error::{AbortError, BoxDynError};

use crate::context::child_run::ChildRun;
use crate::middleware::Correlator;
use crate::run::task::drive_lent;
use crate::support::clock;
use crate::{AsyncTask, Error, ErrorKind, Outcome, Report, RunContext, Unfinished};
use payload::{Envelope, Unreadable};

/// A task on a queue, with its correlation id. The context's typed values never travel: the worker
/// supplies its own. The [module](self) has an example.
///
/// | The run | The queue |
/// |---|---|
/// | succeeds or is skipped | acknowledges it (`Done`), and keeps the [`Report`] |
/// | is throttled: its `code` is `rate_limited`, `circuit_open`, `overloaded`, `locked` or `idempotency_in_progress` | spends no attempt: the worker waits and runs it again, for as long as that lasts |
/// | fails with a cause, such as a timeout, or raises an error | retries it (`Failed`), up to the job's attempts |
/// | fails with any other `retry_after` | retries it, once the worker has waited that long, up to a minute |
/// | is rejected, or fails otherwise, as on invalid input | keeps it with the reason, and gives up (`Killed`) |
/// | leaves an undo action [unfinished](Report::unfinished) | keeps it, and gives up |
/// | breaks a rule, such as a missing yield, or is deprecated | gives up |
/// | cannot start, since the payload no longer fits the task | keeps the payload with the reason, and gives up |
///
/// apalis retries at once, so the worker itself waits before it gives a fault back: about 0.2 s,
/// and twice as long after each further fault of that job in that process, up to a minute. A
/// waiting job keeps its place among the worker's concurrent jobs, and holds up a graceful stop. A
/// payload nested over 256 levels deep counts as one that does not fit.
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
/// let report = pollster::block_on(Job::new(Welcome).with_correlation_id("signup-7").run())?;
/// assert_eq!(report.correlation_id(), Some("signup-7"));
/// # Ok::<(), Box<dyn std::error::Error + Send + Sync>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Job<T> {
    content: Result<Envelope<T>, Unreadable>,
    /// This is set for a job that was read from a queue.
    delivery: Option<Arc<Delivery>>,
}

/// What the clones of one delivered job share.
#[derive(Debug)]
struct Delivery {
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
    pub async fn run(self) -> Result<Report, BoxDynError> {
        self.run_in(RunContext::new()).await
    }

    /// Runs the task in a context that the worker filled.
    ///
    /// # Errors
    /// Whenever the queue is not to acknowledge the job.
    pub async fn run_in(self, mut cx: RunContext) -> Result<Report, BoxDynError> {
        let (envelope, delivery) = (self.content.map_err(AbortError::new)?, self.delivery);
        if let Some(error) = delivery
            .as_ref()
            .and_then(|delivery| delivery.given_up.get())
        {
            return Err(AbortError::new(error.clone()).into());
        }
        let id = envelope
            .correlation_id
            .or_else(|| cx.correlation_id().map(str::to_owned));
        let id = id.unwrap_or_else(|| cx.chain_id().to_string());
        cx.set_correlation_id(&id);
        let result =
            Correlator::scope_async(id, Box::pin(run_unthrottled(envelope.task, cx))).await;
        let fingerprint = delivery.as_ref().map(|delivery| delivery.fingerprint);
        let retried = result.as_ref().err().filter(|error| is_retried(error));
        let backoff = pace::count_fault(fingerprint, retried.is_some());
        match (retried.map(pace::retry_after), result) {
            (_, Ok(report)) => Ok(report),
            (Some(named), Err(error)) => {
                clock::sleep(named.map_or(backoff, |delay| delay.min(pace::LONGEST_PAUSE))).await;
                Err(error.into())
            }
            (None, Err(error)) => {
                // The error is kept only if a clone could ask for it, since a shared error cannot
                // be taken out by its type.
                if let Some(delivery) = delivery.filter(|shared| Arc::strong_count(shared) > 1) {
                    delivery.given_up.get_or_init(|| error.clone());
                }
                Err(AbortError::new(error).into())
            }
        }
    }
}

/// Runs the task until something other than a limit ends it.
async fn run_unthrottled<T: AsyncTask>(mut task: T, mut cx: RunContext) -> Result<Report, Error> {
    let mut refusals = 0_u32;
    loop {
        let result = {
            let (metadata, _cancel_guard) = (cx.metadata().clone(), cx.take_turn().await);
            let mut run = ChildRun::new(&mut cx);
            *run.child.metadata_mut() = metadata;
            let result = drive_lent(&mut task, &mut run.child).await;
            run.finish((), result)
        };
        let error = match result.and_then(Outcome::strict) {
            Ok(outcome) => return Ok(outcome.into_report()),
            Err(error) => error,
        };
        let is_throttled = matches!(
            error.code(),
            Some(
                "rate_limited"
                    | "circuit_open"
                    | "overloaded"
                    | "locked"
                    | "idempotency_in_progress"
            )
        ) && !error.report().is_some_and(Report::is_rejected);
        if !is_throttled || has_unfinished_undo(&error) || cx.is_late() {
            return Err(error);
        }
        clock::sleep(pace::while_throttled(&error, refusals)).await;
        refusals = refusals.saturating_add(1);
    }
}

fn has_unfinished_undo(error: &Error) -> bool {
    error
        .report()
        .is_some_and(|report| report.unfinished().iter().any(Unfinished::is_undo))
}

fn is_retried(error: &Error) -> bool {
    let may_pass = match error.failure() {
        Some(report) => {
            !report.is_rejected()
                && (report.cause().is_some() || pace::retry_after(error).is_some())
        }
        None => error.kind() == ErrorKind::Raised,
    };
    may_pass && !has_unfinished_undo(error)
}
