//! Actions that go on although nobody awaits their run any more.

use std::future::poll_fn;
use std::mem;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::action::{Body, Name};
use super::registry::BackgroundWork;
use super::running::Running;
use crate::actions::{Kind, Ledger, Until};
use crate::context::cleanup::CleanupTimeout;
use crate::context::subscribers::Fate;
use crate::context::transactional::CommitOutcome;
use crate::ending::cause::Cause;
use crate::support::executor::Runtime;
use crate::{RunContext, TimedOut};

/// Sees through a commit that was in flight when its layer was dropped. One that `is_decisive` then
/// selects the run's undo or commit actions.
pub(crate) fn see_commit_through(
    cx: &mut RunContext,
    commit: BoxFuture<'static, CommitOutcome>,
    is_decisive: bool,
) {
    let bounded = CleanupTimeout::new(cx.times().cutoff().filter(|_| is_decisive)).on(commit);
    let commit =
        bounded.map(|ended| ended.unwrap_or_else(|late| CommitOutcome::Unknown(late.into())));
    let commit = commit.boxed().shared();
    if is_decisive || cx.position.is_nested {
        cx.note_fate(Fate::InFlight(commit.clone()));
    }
    if is_decisive {
        let actions = cx.actions_mut();
        actions.commit = Some(Box::pin(commit));
        return actions.ledger.set_awaits_commit(true);
    }
    let work = BackgroundWork::new();
    let commit = listed(&work, cx.task_name(), Box::pin(commit));
    work.spawn(&Runtime::current(), commit.map(drop));
}

/// Sees to what a run owes as its context is let go, whether or not it has ended: its `rollback`, and
/// the event that ends it for its subscribers.
pub(in crate::context) fn let_go(cx: &mut RunContext) {
    if cx.has_only_values() {
        return;
    }
    cx.supply_rollback(|_| None);
    cx.enlist_subscribers();
    let scope = cx.scope_mut();
    let Some(subscribers) = scope.subscribers.take().filter(|own| !own.have_heard_end) else {
        return;
    };
    match mem::take(&mut scope.fate) {
        Fate::InFlight(commit) => {
            let mut heir = heir(cx);
            *heir.metadata_mut() = cx.metadata().clone();
            let event =
                commit.map(move |outcome| subscribers.emit_abandoned(&heir, &Fate::of(&outcome)));
            BackgroundWork::new().spawn(&cx.actions_mut().runtime, event);
        }
        fate => subscribers.emit_abandoned(cx, &fate),
    }
}

/// The commit, which `drain` lists for as long as it lasts.
fn listed(
    work: &BackgroundWork,
    task: &str,
    commit: BoxFuture<'static, CommitOutcome>,
) -> BoxFuture<'static, CommitOutcome> {
    let ticket = work.ticket(format!("the commit of {task}"), Kind::Commit);
    Box::pin(async move {
        let _ticket = ticket;
        commit.await
    })
}

/// Runs what is due after a panic or a drop of the outermost run.
pub(in crate::context) fn abandon(mut cx: RunContext) {
    cx.end_actions(false);
    if cx.position.is_awaited {
        cx.scope_mut().times = cx.times().unattended();
        return spawn(cx);
    }
    cx.run_actions_blocking();
    cx.report_actions();
}

/// Lists an action that has taken too long, and lets it go on by itself. The run's keys stay taken
/// until it has ended.
pub(super) fn leave(cx: &mut RunContext, mut running: Running, error: TimedOut) {
    if let Some(reserve) = running.reserve.take() {
        cx.scope_mut().values = reserve.take();
    }
    list_as_left(cx, running.name, running.kind, error);
    running.max_wait.move_to(None);
    let mut heir = heir(cx);
    heir.actions_mut().running.push_back(running);
    for (_, action) in cx.actions_mut().ledger.actions_mut() {
        if let Body::Release(key) = &action.body {
            heir.hold(Arc::clone(key), Until::End);
        }
    }
    heir.end_actions(true);
    spawn(heir);
}

/// Lists the actions that the grace period has left no time for, and runs them in the background.
pub(super) fn leave_rest(cx: &mut RunContext, error: TimedOut) {
    cx.supply_rollback(|_| None);
    let mut ended = Ledger::new(true);
    ended.end(true);
    let mut rest = mem::replace(&mut cx.actions_mut().ledger, ended);
    for (kind, action) in rest.actions_mut() {
        list_as_left(cx, action.name, kind, error);
    }
    let mut heir = heir(cx);
    heir.actions_mut().ledger = rest;
    spawn(heir);
}

fn list_as_left(cx: &mut RunContext, name: Name, kind: Kind, error: TimedOut) {
    if name.is_listed() {
        cx.leave_unfinished(name, Cause::new(error), kind);
    }
}

/// An outermost context with this run's name, ids, values and listeners, to take over some of its
/// actions.
fn heir(cx: &mut RunContext) -> RunContext {
    let mut heir = RunContext::new();
    cx.report.adopt(&mut heir.report);
    heir.report.set_task_id(cx.task_id());
    heir.begin(cx.report.declaration(), true);
    (heir.position.depth, heir.position.undoing) = (cx.depth(), cx.position.undoing);
    let (own, scope) = (cx.scope_mut(), heir.scope_mut());
    (scope.times, scope.values, scope.operation) =
        (own.times.unattended(), own.values.clone(), own.operation);
    scope.stubs.clone_from(&own.stubs);
    let (own, actions) = (cx.actions_mut(), heir.actions_mut());
    actions.listeners.clone_from(&own.listeners);
    actions.runtime.clone_from(&own.runtime);
    heir
}

/// Runs the actions of a context that nobody waits for.
fn spawn(mut cx: RunContext) {
    let (work, task) = (BackgroundWork::new(), cx.task_name());
    let ticket = |name: Name, kind| {
        name.is_listed()
            .then(|| work.ticket(name.to_string(), kind))
    };
    let actions = cx.actions_mut();
    for running in &mut actions.running {
        running.ticket = ticket(running.name, running.kind);
    }
    for (kind, action) in actions.ledger.actions_mut() {
        action.ticket = ticket(action.name, kind);
    }
    actions.commit = actions
        .commit
        .take()
        .map(|commit| listed(&work, task, commit));
    let (runtime, own) = (actions.runtime.clone(), work.clone());
    let mut has_moved = true;
    let all = poll_fn(move |waker| {
        // A timer of the runtime that the actions have left may no longer work.
        if mem::take(&mut has_moved) | own.has_just_lost_its_runtime() {
            for running in &mut cx.actions_mut().running {
                running.max_wait.rearm();
                running.deadline.rearm();
            }
        }
        cx.poll_actions(waker).map(|()| cx.report_actions())
    });
    work.spawn(&runtime, all);
}
