//! Actions that go on although nobody awaits their run any more.

use std::future::poll_fn;
use std::mem;
use std::sync::Arc;

use super::registry::Job;
use super::running::Running;
use super::{Body, CommitOutcome, Name};
use crate::actions::{Kind, Ledger, Until};
use crate::ending::cause::Cause;
use crate::support::executor::Runtime;
use crate::{RunContext, TimedOut};

/// Sees through a `COMMIT` that was in flight when its run was dropped, and that decides no action.
pub(crate) fn commit_in_background(
    task: &'static str,
    commit: impl Future<Output = CommitOutcome> + Send + 'static,
) {
    let job = Job::new();
    let ticket = job.ticket(format!("the commit of {task}"), Kind::Commit);
    job.spawn(&Runtime::current(), async move {
        let _ticket = ticket;
        commit.await;
    });
}

impl RunContext {
    /// Runs what is due after a panic or a drop of the outermost run.
    pub(in crate::context) fn abandon(mut self) {
        self.end_actions(false);
        if self.position.is_awaited {
            self.keep_only_patience(self.patience());
            return self.go_on_in_background();
        }
        self.run_actions_blocking();
        self.report_actions();
    }

    /// Lists an action that has taken too long, and lets it go on by itself. The run's keys stay
    /// taken until it has ended.
    pub(super) fn leave_in_background(&mut self, mut running: Running, error: TimedOut) {
        if let Some(reserve) = running.reserve.take() {
            self.scope_mut().values = reserve.take();
        }
        self.list_as_left(running.name, running.kind, error);
        running.patience.move_to(None);
        let mut heir = self.heir();
        heir.actions_mut().running.push_back(running);
        for (_, action) in self.actions_mut().ledger.actions_mut() {
            if let Body::Release(key) = &action.body {
                heir.hold(Arc::clone(key), Until::End);
            }
        }
        heir.end_actions(true);
        heir.go_on_in_background();
    }

    /// Lists the actions that the grace period has left no time for, and runs them in the background.
    pub(super) fn leave_rest_in_background(&mut self, error: TimedOut) {
        let mut ended = Ledger::new(true);
        ended.end(true);
        let mut rest = mem::replace(&mut self.actions_mut().ledger, ended);
        for (kind, action) in rest.actions_mut() {
            self.list_as_left(action.name, kind, error);
        }
        let mut heir = self.heir();

        heir.actions_mut().ledger = rest;
        heir.go_on_in_background();
    }

    fn list_as_left(&mut self, name: Name, kind: Kind, error: TimedOut) {
        if name.is_listed() {
            self.leave_unfinished(name, Cause::new(error), kind);
        }
    }

    /// An outermost context with this run's name, ids, values and listeners, to take over some of its actions.
    fn heir(&mut self) -> Self {
        let mut heir = Self::new();
        self.report.adopt(&mut heir.report);
        heir.report.set_task_id(self.task_id());
        heir.begin(self.report.declaration(), true);
        (heir.position.depth, heir.position.undoing) = (self.depth(), self.position.undoing);
        heir.keep_only_patience(self.patience());
        heir.scope_mut().values = self.scope_mut().values.clone();
        heir.scope_mut().operation = self.scope_mut().operation;
        let (own, actions) = (self.actions_mut(), heir.actions_mut());
        actions.listeners.clone_from(&own.listeners);
        actions.runtime.clone_from(&own.runtime);
        heir
    }

    fn go_on_in_background(mut self) {
        let (job, task) = (Job::new(), self.task_name());
        let ticket =
            |name: Name, kind| name.is_listed().then(|| job.ticket(name.to_string(), kind));
        let actions = self.actions_mut();
        for running in &mut actions.running {
            running.ticket = ticket(running.name, running.kind);
        }
        for (kind, action) in actions.ledger.actions_mut() {
            action.ticket = ticket(action.name, kind);
        }
        if let Some(commit) = actions.commit.take() {
            let ticket = job.ticket(format!("the commit of {task}"), Kind::Commit);
            actions.commit = Some(Box::pin(async move {
                let _ticket = ticket;
                commit.await
            }));
        }
        let (runtime, own) = (actions.runtime.clone(), job.clone());
        job.spawn(
            &runtime,
            poll_fn(move |waker| {
                if own.has_just_lost_its_runtime() {
                    for running in &mut self.actions_mut().running {
                        running.patience.rearm();
                        running.deadline.rearm();
                    }
                }
                self.poll_actions(waker).map(|()| self.report_actions())
            }),
        );
    }
}
