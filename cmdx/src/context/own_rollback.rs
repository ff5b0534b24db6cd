//! Running a task's `rollback` in its turn among the undo actions, while the run still has the task.

use std::panic::{AssertUnwindSafe, catch_unwind};

use futures_util::FutureExt;

use super::RunContext;
use super::actions::action::Perform;
use super::actions::runner::Runner;
use super::actions::running::judge;
use super::child_run::{ChildEnd, ChildRun};
use super::rollback::Rollback;
use crate::Flow;
use crate::ending::cause::Cause;

/// Runs the undo actions that come before a queued `rollback`, and then that. It says whether the
/// `rollback` ran to its end.
pub(crate) fn run_blocking(
    cx: &mut RunContext,
    rollback: &mut dyn FnMut(&mut RunContext) -> Flow,
) -> bool {
    cx.resume_deferred();
    cx.run_actions_blocking();
    let Some((mut run, allowed)) = begin(cx, false) else {
        return false;
    };
    let result =
        allowed.and_then(|()| judge(catch_unwind(AssertUnwindSafe(|| rollback(&mut run.child)))));
    end(run, &result);
    account(cx, result)
}

/// [`run_blocking`] for an async task, within any grace period.
pub(crate) async fn run(cx: &mut RunContext, rollback: &mut dyn Perform) -> bool {
    cx.resume_deferred();
    cx.run_actions().await;
    let timeout = cx.cleanup_timeout();
    let Some((mut run, mut result)) = begin(cx, true) else {
        return false;
    };
    if result.is_ok() {
        let call = AssertUnwindSafe(async { rollback.perform(&mut run.child).await });
        result = timeout
            .on(call.catch_unwind())
            .await
            .map_err(Cause::new)
            .and_then(judge);
    }
    end(run, &result);
    account(cx, result)
}

/// The context for the `rollback` if that is still due, with the failure that a test may put in its place.
fn begin(cx: &mut RunContext, is_async: bool) -> Option<(ChildRun<'_>, Result<(), Cause>)> {
    if cx.actions_mut().rollback_placeholder().is_none() {
        cx.scope_mut().rollback = Rollback::Idle;
        return None;
    }
    let name = format_args!("{}::rollback", cx.task_name());
    let allowed = cx
        .injector()
        .map_or(Ok(()), |injector| injector.check_undo(&name));
    let (task, attempt, times) = (
        cx.report.declaration(),
        cx.attempt_id(),
        cx.times().of_child(false, true),
    );
    let mut run = ChildRun::new(cx);
    run.child.begin(task, is_async);
    attempt
        .iter()
        .for_each(|attempt| run.child.resume_attempt(attempt));
    run.child.undoing().begin_rollback();
    let scope = run.child.scope_mut();
    (scope.times, scope.injector) = (times, None);
    Some((run, allowed))
}

fn end(mut run: ChildRun<'_>, result: &Result<(), Cause>) {
    run.child.end_actions(result.is_ok());
    run.end(ChildEnd::Stood);
}

fn account(cx: &mut RunContext, result: Result<(), Cause>) -> bool {
    let is_done = result.is_ok();
    cx.scope_mut().rollback = Rollback::Idle;
    Runner(cx).account_for_rollback(result);
    is_done
}
