//! One run of a job's task, and what its end means for the queue.

use super::pace;
use crate::context::child_run::ChildRun;
use crate::run::task::drive_lent;
use crate::{AsyncTask, Error, ErrorKind, Outcome, Report, RunContext, Unfinished};

/// The codes with which the built-in limits turn a run away.
const THROTTLES: [&str; 5] = [
    "rate_limited",
    "circuit_open",
    "overloaded",
    "locked",
    "idempotency_in_progress",
];

/// How a job's run has ended.
pub(crate) enum End {
    Done(Report),
    /// A limit turned it away before its own `work` began.
    Throttled(Error),
    /// Another attempt may do better.
    Fault(Error),
    Final(Error),
}

/// Runs the task as an outermost run, with the values and the metadata of `cx`.
pub(crate) async fn run_once<T: AsyncTask>(task: &mut T, cx: &mut RunContext) -> End {
    let (metadata, _cancel_guard) = (cx.metadata().clone(), cx.take_turn().await);
    let mut run = ChildRun::new(cx);
    *run.child.metadata_mut() = metadata;
    let result = drive_lent(task, &mut run.child).await;
    let has_worked = run.child.has_ever_reached_work();
    match run.finish((), result).and_then(Outcome::strict) {
        Ok(outcome) => End::Done(outcome.into_report()),
        Err(error) => judge(error, has_worked),
    }
}

fn judge(error: Error, has_worked: bool) -> End {
    let has_unfinished_undo = |report: &Report| report.unfinished().iter().any(Unfinished::is_undo);
    if error.report().is_some_and(has_unfinished_undo)
        || error.failure().is_some_and(Report::is_rejected)
    {
        return End::Final(error);
    }
    let is_limited = error.code().is_some_and(|code| THROTTLES.contains(&code));
    let may_pass = match error.failure() {
        Some(report) => report.cause().is_some() || pace::retry_after(&error).is_some(),
        None => error.kind() == ErrorKind::Raised,
    };
    match (is_limited, may_pass) {
        (true, _) if !has_worked => End::Throttled(error),
        (false, false) => End::Final(error),
        _ => End::Fault(error),
    }
}
