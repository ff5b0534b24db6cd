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

use std::time::Duration;

use apalis_core::error::{AbortError, BoxDynError};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;

use crate::middleware::Correlator;
use crate::support::clock;
use crate::{AsyncTask, ErrorKind, Report, RunContext};

const VERSION: u32 = 1;
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// A task on a queue, with its correlation id. The context's typed values never travel: the worker
/// supplies its own. The [module](self) has an example.
///
/// | The run | The queue |
/// |---|---|
/// | succeeds or is skipped | acknowledges it (`Done`), and keeps the [`Report`] |
/// | fails with a cause, such as a timeout | retries it (`Failed`), up to the job's attempts |
/// | fails with `retry_after`: a rate limit or an open circuit | retries it, once the worker has waited that long, up to a minute |
/// | fails otherwise, as on invalid input | keeps it with the reason, and gives up (`Killed`) |
/// | raises an error | retries it |
/// | breaks a rule, such as a missing yield, or is deprecated | gives up |
/// | cannot start, since the payload no longer fits the task | keeps the payload with the reason, and gives up |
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
pub struct Job<T>(Result<Envelope<T>, Unreadable>);

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Envelope<T> {
    version: u32,
    correlation_id: Option<String>,
    task: T,
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("the job's payload cannot be read: {reason}")]
struct Unreadable {
    reason: String,
    payload: Value,
}

impl<T> Job<T> {
    /// A job with the ambient correlation id, if there is one.
    pub fn new(task: T) -> Self {
        Self(Ok(Envelope {
            version: VERSION,
            correlation_id: Correlator::current(),
            task,
        }))
    }

    /// The job with this correlation id instead.
    #[must_use]
    pub fn with_correlation_id(self, id: impl Into<String>) -> Self {
        Self(self.0.map(|envelope| Envelope {
            correlation_id: Some(id.into()),
            ..envelope
        }))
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
        let envelope = self.0.map_err(AbortError::new)?;
        let id = envelope
            .correlation_id
            .or_else(|| cx.correlation_id().map(str::to_owned));
        let id = id.unwrap_or_else(|| cx.chain_id().to_string());
        cx.set_correlation_id(&id);
        let run = Box::pin(envelope.task.execute_in(cx));
        let error = match Correlator::scope_async(id, run)
            .await
            .and_then(|outcome| outcome.strict())
        {
            Ok(outcome) => return Ok(outcome.into_report()),
            Err(error) => error,
        };
        let failure = error.report().filter(|_| error.kind() == ErrorKind::Failed);
        let pause = failure.and_then(|report| report.metadata().get("retry_after")?.as_u64());
        if let Some(seconds) = pause {
            // A queue that retries at once would use up the attempts before the limit lifts.
            clock::sleep(Duration::from_secs(seconds).min(LONGEST_PAUSE)).await;
        }
        let has_cause = failure.is_some_and(|report| report.cause().is_some());
        if pause.is_some() || has_cause || error.kind() == ErrorKind::Raised {
            return Err(error.into());
        }
        Err(AbortError::new(error).into())
    }
}

impl<T: Serialize> Serialize for Job<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match &self.0 {
            Ok(envelope) => envelope.serialize(serializer),
            Err(unreadable) => unreadable.payload.serialize(serializer),
        }
    }
}

/// Accepts any JSON, and reports a misfit when the job runs. An error here would stop the worker,
/// and then the next one to take the job.
impl<'de, T: DeserializeOwned> Deserialize<'de> for Job<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let payload = Value::deserialize(deserializer)?;
        let envelope = match &payload["version"] {
            version if version == VERSION => {
                Envelope::deserialize(&payload).map_err(|error| error.to_string())
            }
            other => Err(format!(
                "it has format version {other}, and this cmdx reads version {VERSION}"
            )),
        };
        Ok(Self(
            envelope.map_err(|reason| Unreadable { reason, payload }),
        ))
    }
}
