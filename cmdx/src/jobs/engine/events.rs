//! Telling logs and metrics what has become of a job.

use super::interface::StoredJob;
use super::payload::Head;
use crate::support::log::log;

/// Something that has happened to a job or an undo.
#[derive(Clone, Copy)]
pub(in crate::jobs) enum Event<'a> {
    /// A job has succeeded or been skipped.
    Done,
    /// The worker has run an undo that its operation left.
    Recovered,
    Throttled,
    /// It has failed with this error, and will be tried again.
    Retried(&'a str),
    Stuck(&'a str),
    TakenOver,
}

/// The name of an undo, or the queue of a job.
pub(in crate::jobs) fn name_of(job: &StoredJob) -> String {
    let undo = job
        .operation
        .is_some()
        .then(|| Head::read(&job.payload).undo)
        .flatten();
    undo.unwrap_or_else(|| job.queue.clone())
}

pub(in crate::jobs) fn emit(job: &StoredJob, event: Event<'_>) {
    let (kind, name) = (
        if job.operation.is_some() {
            "undo"
        } else {
            "job"
        },
        name_of(job),
    );
    #[cfg(feature = "metrics")]
    {
        let event = match event {
            Event::Done => "done",
            Event::Recovered => "recovered",
            Event::Throttled => "throttled",
            Event::Retried(_) => "retried",
            Event::Stuck(_) => "stuck",
            Event::TakenOver => "taken_over",
        };
        metrics::counter!("cmdx_jobs_total", "kind" => kind, "name" => name.clone(), "event" => event).increment(1);
    }
    macro_rules! say {
        ($level:ident, $($what:tt)*) => {{
            let id = Head::read(&job.payload).correlation_id.unwrap_or_default();
            log!($level, [job_id = &*job.id, correlation_id = &*id], "the {kind} {name:?} {}", format_args!($($what)*))
        }};
    }
    match event {
        Event::Done | Event::Throttled => {}
        Event::Recovered => say!(
            WARN,
            "was recovered: its operation had left it to the worker"
        ),
        Event::Retried(error) => say!(WARN, "failed, and will be retried: {error:?}"),
        Event::Stuck(error) => say!(ERROR, "is stuck: {error:?}"),
        Event::TakenOver => say!(WARN, "is taken over from a worker that has gone silent"),
    }
}
