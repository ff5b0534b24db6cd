//! One turn of a job or an undo in a worker, whatever its queue.

use std::panic::AssertUnwindSafe;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use serde_json::Value;

use super::events::{Event, emit, name_of};
use super::fence::Fence;
use super::interface::{End, Queue, QueueResult, Side, StoredJob};
use super::tasks::{Ready, Tasks};
use crate::context::undoing::Undoing;
use crate::ending::cause::{Cause, chain};
use crate::jobs::envelope::{MAX_JSON_DEPTH, levels};
use crate::jobs::{pace, storable};
use crate::support::log::log;
use crate::support::waiting::lock;
use crate::{Error, Report, RunContext, Verdict};

const LONGEST_BACKOFF: Duration = Duration::from_secs(3600);
/// How soon an undo that has to wait is looked at again.
const NEXT_LOOK: Duration = Duration::from_millis(400);
/// How many of an operation's other undos are read at once.
const NEIGHBOURS: u32 = 100;
/// The least time between two lines about undos that this process does not know.
const REMINDER: Duration = Duration::from_secs(60);

/// Why a task did not succeed.
enum Failure {
    /// It was turned away, and is to wait this long.
    Throttled(Duration),
    /// It may be tried again, after the time that it has named, if any.
    Fault(String, Option<Duration>),
    Final(String),
}

/// What came of a worker's try at one undo.
enum Recovery {
    Ran,
    /// Its operation has cancelled it, or its job is gone.
    Cancelled,
    Failed(Failure),
}

/// All that a turn needs.
pub(super) struct Turn<'a> {
    pub(super) queue: &'a dyn Queue,
    pub(super) fence: &'a Fence,
    pub(super) tasks: &'a Tasks,
    pub(super) context: &'a (dyn Fn() -> RunContext + Sync),
}

impl Turn<'_> {
    pub(super) async fn run(&self, job: &StoredJob) -> End {
        match (self.tasks.read(job), &job.operation) {
            (Ok(task), None) => match self.run_task(task, Undoing::No).await {
                Ok(report) => {
                    emit(job, Event::Done);
                    End::Done(storable_report(&report))
                }
                Err(failure) => fail(job, failure),
            },
            (Ok(task), Some(_)) => self.run_undos(job, task).await.unwrap_or_else(|error| {
                if !is_busy(&*error) {
                    log!(
                        WARN,
                        "the worker could not check an undo, and will try again: {error}"
                    );
                }
                End::Wait(NEXT_LOOK)
            }),
            (Err(why), None) => End::Unreadable(storable::text(&why)),
            (Err(why), Some(_)) => {
                remind(job, &why);
                End::Wait(2 * NEXT_LOOK)
            }
        }
    }

    /// The last untried undo of an operation that has ended runs itself, and then the earlier ones. Their own turns
    /// wait meanwhile, since this one counts as untried until its turn is over.
    ///
    /// They do not wait for an undo that has failed before, and a sweep may delete a cancelled one at any moment. So
    /// neither of those runs the earlier ones, which would then start twice and out of order.
    async fn run_undos(&self, undo: &StoredJob, task: Ready) -> QueueResult<End> {
        if self.fence.is_live(undo).await? {
            return Ok(End::Wait(NEXT_LOOK));
        }
        let later = self.queue.neighbours(undo, Side::Later, NEIGHBOURS).await?;
        if let untried @ 1.. = later.iter().filter(|other| other.failures == 0).count() {
            return Ok(End::Wait(NEXT_LOOK * (untried as u32).div_ceil(2)));
        }
        let holds_others_back = match self.recover(undo, task).await? {
            Recovery::Ran => undo.failures == 0,
            Recovery::Cancelled => false,
            Recovery::Failed(failure) => return Ok(fail(undo, failure)),
        };
        if holds_others_back && let Err(error) = self.recover_earlier(undo.clone()).await {
            log!(
                WARN,
                "the worker leaves an operation's earlier undos to their own turns: {error}"
            );
        }
        Ok(End::Done(Value::Null))
    }

    /// It stops at one that fails or is unknown, so that its own turn counts its attempts and the order is kept.
    async fn recover_earlier(&self, mut last: StoredJob) -> QueueResult<()> {
        loop {
            let earlier = self
                .queue
                .neighbours(&last, Side::Earlier, NEIGHBOURS)
                .await?;
            for undo in earlier.iter().filter(|undo| undo.failures == 0) {
                let Ok(task) = self.tasks.read(undo) else {
                    return Ok(());
                };
                if let Recovery::Failed(_) = self.recover(undo, task).await? {
                    return Ok(());
                }
                self.queue
                    .delete_undos(std::slice::from_ref(&undo.id))
                    .await?;
            }
            let Some(next) = earlier.into_iter().nth(NEIGHBOURS as usize - 1) else {
                return Ok(());
            };
            last = next;
        }
    }

    /// Runs an undo unless its operation has cancelled it. If it has not failed, its job may then be deleted.
    async fn recover(&self, undo: &StoredJob, task: Ready) -> QueueResult<Recovery> {
        if !self.fence.take(self.queue, undo).await? {
            return Ok(Recovery::Cancelled);
        }
        // The process that registered the undo may have tried it before it died.
        match self.run_task(task, Undoing::LaterTry).await {
            Ok(_) => emit(undo, Event::Recovered),
            // Something is still not taken back, so even a refusal is tried again.
            Err(Failure::Final(error)) => return Ok(Recovery::Failed(Failure::Fault(error, None))),
            Err(failure) => return Ok(Recovery::Failed(failure)),
        }
        self.fence.sync().await?;
        Ok(Recovery::Ran)
    }

    async fn run_task(&self, task: Ready, undoing: Undoing) -> Result<Report, Failure> {
        let run = async {
            let mut cx = (self.context)();
            *cx.undoing() = undoing;
            task(cx).await
        };
        let ended = AssertUnwindSafe(run).catch_unwind().await;
        let ended = ended
            .map_err(|panic| Failure::Fault(Cause::of_panic(&*panic).messages().concat(), None))?;
        ended.map_err(|error| match error.verdict() {
            Verdict::Throttled => Failure::Throttled(pace::after_throttle(&error)),
            Verdict::Fault => Failure::Fault(describe(&error), error.retry_after()),
            Verdict::Final => Failure::Final(describe(&error)),
        })
    }
}

fn fail(job: &StoredJob, failure: Failure) -> End {
    match failure {
        Failure::Throttled(delay) => {
            emit(job, Event::Throttled);
            End::Throttled(delay)
        }
        Failure::Fault(error, delay) if job.failures + 1 < job.attempts => {
            emit(job, Event::Retried(&error));
            let delay = delay.unwrap_or_else(|| pace::backoff(job.failures, LONGEST_BACKOFF));
            End::Retry(storable::text(&error), delay)
        }
        Failure::Fault(error, _) | Failure::Final(error) => {
            emit(job, Event::Stuck(&error));
            End::Stuck(storable::text(&error))
        }
    }
}

/// The report as JSON, or a null if that is nested deeper than a database may take.
fn storable_report(report: &Report) -> Value {
    let json = serde_json::to_value(report).ok();
    let json = json.filter(|json| levels(&json.to_string()) <= MAX_JSON_DEPTH);
    json.map(storable::json).unwrap_or_default()
}

/// Whether SQLite's one writer is some transaction, perhaps the very operation's.
fn is_busy(error: &(dyn std::error::Error + 'static)) -> bool {
    let code = error
        .downcast_ref()
        .and_then(sqlx::Error::as_database_error)
        .and_then(|own| own.code());
    code.is_some_and(|code| {
        code.len() < 5 && code.parse::<u32>().is_ok_and(|code| code & 0xff == 5)
    })
}

fn remind(undo: &StoredJob, why: &str) {
    static LAST: Mutex<Option<Instant>> = Mutex::new(None);
    let mut last = lock(&LAST);
    if last.is_none_or(|last| last.elapsed() > REMINDER) {
        *last = Some(Instant::now());
        log!(
            WARN,
            [job_id = &*undo.id],
            "the undo {:?} waits for a worker that knows it: {why}",
            name_of(undo)
        );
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
