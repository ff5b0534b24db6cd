//! One turn of a job or an undo in the worker.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use serde_json::Value;

use super::events::{Event, emit, name_of};
use super::phrases::milliseconds;
use super::table::{Ending, Job, Status};
use super::{Jobs, operation};
use crate::ending::cause::{Cause, chain};

use crate::jobs::{pace, storable};
use crate::support::log::log;
use crate::{Error, RunContext, Verdict};

const LONGEST_BACKOFF: Duration = Duration::from_secs(3600);
/// How soon an undo that has to wait is looked at again.
const NEXT_LOOK: Duration = Duration::from_millis(400);

pub(super) type NewContext = Arc<dyn Fn() -> RunContext + Send + Sync>;

/// Why a task did not succeed.
enum Failure {
    /// It was turned away, and is to wait this long.
    Throttled(Duration),
    /// It may be tried again, after the time that it has named, if any.
    Fault(String, Option<Duration>),
    Final(String),
}

/// A job that a worker has locked.
pub(super) struct Attempt {
    pub(super) jobs: Jobs,
    pub(super) context: NewContext,
    pub(super) worker: Arc<str>,
    pub(super) job: Job,
}

impl Attempt {
    /// Gives what is to become of the job, unless it is gone.
    pub(super) async fn run(self) -> Option<Ending> {
        if self.job.is_undo() {
            return self.recover().await.unwrap_or_else(|error| {
                log!(
                    WARN,
                    "the worker could not check an undo, and will try again: {error}"
                );
                Some(self.postpone(NEXT_LOOK))
            });
        }
        Some(match self.run_task().await {
            Ok(report) => {
                emit(&self.job, Event::Done);
                self.end(Status::Done, Duration::ZERO, Ok(report))
            }
            Err(failure) => self.fail(failure),
        })
    }

    /// Runs an undo if its operation has ended without cancelling it. Each check rests on the one before.
    async fn recover(&self) -> sqlx::Result<Option<Ending>> {
        let (store, job) = (&self.jobs.store, &self.job);
        let Some((lock, last_key)) = operation::lock_and_last_key(&job.key) else {
            return Ok(Some(
                self.fail(Failure::Final("its key names no operation".into())),
            ));
        };
        if !store.backend.has_ended(lock).await? {
            return Ok(Some(self.postpone(NEXT_LOOK)));
        }
        let id = std::slice::from_ref(&job.id);
        if store.main.has_marker(&job.id).await? {
            return store.undos().delete(id).await.map(|()| None);
        }
        // Tidying may have deleted the marker since the job was read, and has then deleted the job too.
        if !store.undos().is_locked_by(&self.worker, &job.id).await? {
            return Ok(None);
        }
        if store.undos().has_untried_undo(&job.key, &last_key).await? {
            return Ok(Some(self.postpone(NEXT_LOOK)));
        }
        match self.run_task().await {
            Ok(_) => emit(job, Event::Recovered),
            // Something is still not taken back, so even a refusal is tried again.
            Err(Failure::Final(error)) => return Ok(Some(self.fail(Failure::Fault(error, None)))),
            Err(failure) => return Ok(Some(self.fail(failure))),
        }
        store.undos().delete(id).await.map(|()| None)
    }

    /// Runs the task from its payload, and gives its report.
    async fn run_task(&self) -> Result<Value, Failure> {
        let (settings, job) = (&self.jobs.settings, &self.job);
        let handlers = if job.is_undo() {
            &settings.undos
        } else {
            &settings.jobs
        };
        let run = async {
            let name = name_of(job);
            let handler = handlers
                .get(&name)
                .ok_or_else(|| format!("this worker has no task named {name:?}"))?;
            let unreadable = |why| format!("the job's payload cannot be read: {why}");
            let text =
                str::from_utf8(&job.payload).map_err(|error| unreadable(error.to_string()))?;
            let mut cx = (self.context)();
            if job.is_undo() {
                // The process that registered the undo may have tried it before it died.
                *cx.undoing() = crate::context::undoing::Undoing::LaterTry;
            }
            Ok(handler(text, cx).map_err(unreadable)?.await)
        };
        let ended = AssertUnwindSafe(run).catch_unwind().await;
        let ended = ended
            .map_err(|panic| Failure::Fault(Cause::of_panic(&*panic).messages().concat(), None))?;
        let report = ended
            .map_err(Failure::Final)?
            .map_err(|error| match error.verdict() {
                Verdict::Throttled => Failure::Throttled(pace::after_throttle(&error)),
                Verdict::Fault => Failure::Fault(describe(&error), error.retry_after()),
                Verdict::Final => Failure::Final(describe(&error)),
            })?;
        Ok(storable::json(
            serde_json::to_value(report).unwrap_or_default(),
        ))
    }

    fn fail(&self, failure: Failure) -> Ending {
        let job = &self.job;
        match failure {
            Failure::Throttled(delay) => {
                emit(job, Event::Throttled);
                self.postpone(delay)
            }
            Failure::Fault(error, delay) if job.failures + 1 < job.attempts => {
                emit(job, Event::Retried(&error));
                let delay = delay.unwrap_or_else(|| pace::backoff(job.failures, LONGEST_BACKOFF));
                self.end(Status::Failed, delay, Err(error))
            }
            Failure::Fault(error, _) | Failure::Final(error) => {
                emit(job, Event::Stuck(&error));
                self.end(Status::Killed, Duration::ZERO, Err(error))
            }
        }
    }

    /// An ending that spends no attempt.
    fn postpone(&self, delay: Duration) -> Ending {
        Ending {
            id: self.job.id.clone(),
            status: Status::Pending,
            failures: self.job.failures,
            delay: milliseconds(delay),
            result: None,
        }
    }

    fn end(&self, status: Status, delay: Duration, result: Result<Value, String>) -> Ending {
        Ending {
            status,
            failures: self.job.failures + 1,
            result: Some(result.map_err(|error| storable::text(&error))),
            ..self.postpone(delay)
        }
    }
}

/// The error's message, with those of its sources that it does not hold already.
fn describe(error: &Error) -> String {
    chain(error)
        .skip(1)
        .fold(error.to_string(), |text, source| match source.to_string() {
            known if text.contains(&known) => text,
            more => format!("{text}: {more}"),
        })
}
