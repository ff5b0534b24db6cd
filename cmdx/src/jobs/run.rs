//! One run of a job's task.

use crate::context::child_run::ChildRun;
use crate::run::task::drive_lent;
use crate::{AsyncTask, Error, Report, RunContext};

/// Runs the task as an outermost run, with the values and the metadata of `cx`. A failure is an error.
pub(crate) async fn run_once<T: AsyncTask>(
    task: &mut T,
    cx: &mut RunContext,
) -> Result<Report, Error> {
    let (metadata, _cancel_guard) = (cx.metadata().clone(), cx.take_turn().await);
    let mut run = ChildRun::new(cx);
    *run.child.metadata_mut() = metadata;
    let result = drive_lent(task, &mut run.child).await;
    Ok(run.finish((), result)?.strict()?.into_report())
}
