//! River's worker for cmdx's jobs: it gives each its turn, and tells River what is to become of it.

use std::sync::Arc;
use std::time::Duration;

use cmdx::RunContext;
use cmdx::jobs::{End, Engine};
use riverqueue::jiff::Timestamp;
use riverqueue::{
    BoxError, Job, JobCancelError, WorkCancelled, WorkContext, WorkError, WorkOutcome, Worker,
    WorkerTimeout,
};

use crate::envelope::{Envelope, FAILURES, unpack};

/// The most time that a run has to clean up after its deadline, before River aborts it.
const GRACE: Duration = Duration::from_secs(60);

pub(crate) type NewContext = Arc<dyn Fn() -> RunContext + Send + Sync>;

pub(crate) struct TaskWorker {
    /// This is `None` in a client that only inserts.
    pub(crate) runner: Arc<Option<(Engine, NewContext)>>,
    pub(crate) time_limit: Duration,
}

/// An error, with the delay before the next attempt if cmdx has one in mind.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Failure(String, Option<Duration>);

impl Worker<Envelope> for TaskWorker {
    type Error = BoxError;

    async fn work(
        &self,
        river: WorkContext,
        Job { row, .. }: Job<Envelope>,
    ) -> Result<WorkOutcome, BoxError> {
        let (engine, context) = (*self.runner)
            .as_ref()
            .ok_or("start this client through `Jobs::run`")?;
        let limited = || {
            let mut cx = context();
            cx.set_deadline(cmdx::now() + self.time_limit);
            cx
        };
        let job = unpack(&row);
        let end = river
            .cancellation_token()
            .run_until_cancelled(engine.run(&job, &limited))
            .await;
        let failure = match end.ok_or(WorkCancelled)? {
            End::Done(_) => return Ok(WorkOutcome::Complete),
            End::Throttled(delay) | End::Wait(delay) => return Ok(WorkOutcome::Snooze(delay)),
            End::Retry(error, delay) => Failure(error, Some(delay)),
            // Only an error keeps the reason. River discards the job by itself after its last attempt.
            End::Stuck(error) if row.attempt < row.max_attempts => {
                return Err(JobCancelError::new(error).into());
            }
            End::Stuck(error) | End::Unreadable(error) => Failure(error, None),
            other => Failure(
                format!("this adapter does not know the end {other:?}"),
                None,
            ),
        };
        if job.operation.is_some() {
            river.metadata_set(FAILURES, job.failures + 1)?;
        }
        Err(failure.into())
    }

    /// River rescues a dead worker's job only if it has a limit, and only after that.
    fn timeout(&self, _: &Job<Envelope>) -> WorkerTimeout {
        WorkerTimeout::After(self.time_limit + self.time_limit.min(GRACE))
    }

    /// An undo that was rescued has waited long enough.
    fn next_retry(&self, job: &Job<Envelope>, error: &WorkError, _: Timestamp) -> Option<Duration> {
        match error.downcast_ref::<Failure>() {
            Some(failure) => failure.1,
            None => (job.row.queue == crate::UNDO_QUEUE).then_some(Duration::ZERO),
        }
    }
}
