//! Running the actions that are due, each exactly once.

use std::any::Any;
use std::future::poll_fn;
use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::task::{Context, Poll, Waker, ready};

use futures_util::FutureExt;

use super::{Actions, Body, BoxedAction, CommitOutcome, Due, Name};
use crate::context::cleanup::CleanupTimeout;
use crate::context::deadline::Deadline;
use crate::ending::cause::Cause;
use crate::support::ambient::Correlator;
use crate::support::executor::block_on;
use crate::{Flow, RunContext};

/// An action that has run, with the context that it was lent.
pub(super) struct Ran {
    action: BoxedAction,
    is_undo: bool,
    /// Settled as it starts, since a drop may hand it on to a run that has ended.
    gets_second_try: bool,
    context: RunContext,
    result: Result<(), Cause>,
}

fn judge(result: Result<Flow, Box<dyn Any + Send>>) -> Result<(), Cause> {
    match result {
        Ok(flow) => flow.or_else(|halt| halt.into_error().map_or(Ok(()), Err)),
        Err(panic) => {
            let text = panic.downcast_ref::<String>().map(String::as_str);
            let text = text.or_else(|| panic.downcast_ref::<&str>().copied());
            Err(Cause::new(format!(
                "it panicked: {}",
                text.unwrap_or("with no message")
            )))
        }
    }
}

impl Ran {
    async fn finish(mut self, cutoff: Option<Deadline>) -> Self {
        let Body::Awaiting(body) = &mut self.action.body else {
            return self;
        };
        // One that would be cut short at its first wait is better not started.
        let result = match cutoff.filter(|cutoff| cutoff.has_passed()) {
            Some(passed) => Err(passed.error()),
            None => {
                let action = AssertUnwindSafe(async { body.perform(&mut self.context).await });
                CleanupTimeout::new(cutoff).on(action.catch_unwind()).await
            }
        };
        self.result = result.map_err(Cause::new).and_then(judge);
        self
    }
}

impl RunContext {
    /// Runs all that is due. Dropping the future interrupts nothing.
    pub(crate) fn run_actions(&mut self) -> impl Future<Output = ()> + Send {
        let cancel_guard = self.cancel_guard();
        poll_fn(move |waker| {
            let _held = &cancel_guard;
            self.poll_actions(waker)
        })
    }

    pub(crate) fn poll_actions(&mut self, waker: &mut Context<'_>) -> Poll<()> {
        self.advance(Some(waker))
    }

    /// Runs all that is due, but leaves an async action, and all after it, to an async run around.
    pub(crate) fn run_actions_blocking(&mut self) {
        if self.advance(None).is_pending() && !self.position.is_awaited {
            block_on(self.run_actions());
        }
    }

    /// With no waker, it stops before the first async action.
    fn advance(&mut self, waker: Option<&mut Context<'_>>) -> Poll<()> {
        let is_idle = |all: &mut Actions| {
            all.overdue_from.is_none() && all.due.is_empty() && all.verdict.is_none()
        };
        if self.actions().is_none_or(is_idle) {
            return Poll::Ready(());
        }
        let (may_await, mut idle) = (waker.is_some(), Context::from_waker(Waker::noop()));
        let id = self.correlation_id().map(str::to_owned);
        Correlator::scope_if(id, || match waker {
            Some(waker) => self.advance_with(waker, may_await),
            None => self.advance_with(&mut idle, may_await),
        })
    }

    fn advance_with(&mut self, waker: &mut Context<'_>, may_await: bool) -> Poll<()> {
        loop {
            let actions = self.actions_mut();
            actions.queue_overdue();
            match actions.due.pop_front() {
                Some(Due::Waiting { action, is_undo })
                    if may_await || matches!(action.body, Body::Blocking(_)) =>
                {
                    self.start(action, is_undo);
                }
                Some(Due::Running(mut running)) if may_await => {
                    match running.as_mut().poll(waker) {
                        Poll::Ready(ran) => self.account_for(ran),
                        Poll::Pending => {
                            actions.due.push_front(Due::Running(running));
                            return Poll::Pending;
                        }
                    }
                }
                Some(awaited) => {
                    actions.due.push_front(awaited);
                    return Poll::Pending;
                }
                None => {
                    let Some(verdict) = &mut actions.verdict else {
                        return Poll::Ready(());
                    };
                    let verdict = ready!(verdict.as_mut().poll(waker));
                    self.obey(verdict);
                }
            }
        }
    }

    fn obey(&mut self, verdict: CommitOutcome) {
        match verdict {
            CommitOutcome::Committed => self.commit(),
            CommitOutcome::Refused(_) => {}
            CommitOutcome::Unknown(why) => self.doubt_actions(&why),
        }
        let actions = self.actions_mut();
        actions.verdict = None;
        actions.apply_ending(false);
    }

    fn start(&mut self, mut action: BoxedAction, is_undo: bool) {
        let cutoff = self.undo_cutoff().filter(|_| is_undo);
        let is_last = !self.position.is_nested && self.actions_mut().ended_well.is_some();
        // An async action may be left running by a run that goes on, and so needs its values.
        let shares = matches!(action.body, Body::Awaiting(_)) && !is_last;
        let context = match action.is_task() {
            true => self.lend_to_action(&action.values, shares),
            false => Self::new(),
        };
        let was_nested = mem::take(&mut action.is_from_nested_run) || self.position.is_nested;
        let mut ran = Ran {
            gets_second_try: is_undo && action.is_task() && was_nested && !is_last,
            action,
            is_undo,
            context,
            result: Ok(()),
        };
        if let Body::Blocking(body) = &mut ran.action.body {
            ran.result = judge(catch_unwind(AssertUnwindSafe(|| body(&mut ran.context))));
            return self.account_for(ran);
        }
        self.actions_mut()
            .due
            .push_front(Due::Running(Box::pin(ran.finish(cutoff))));
    }

    fn account_for(
        &mut self,
        Ran {
            action,
            is_undo,
            gets_second_try,
            mut context,
            result,
        }: Ran,
    ) {
        if action.is_task() {
            // A `rollback` runs bare, so what it filed has no run of its own to end with.
            context.end_actions(result.is_ok());
            self.reclaim_from_action(context);
        }
        let has_ended = !self.position.is_nested && self.actions_mut().ended_well.is_some();
        match result {
            Err(error) if let Name::Quiet(hear) = action.name => hear(self, &error),
            Ok(()) if is_undo => self.report.add_undone(action.name),
            Ok(()) => {}
            Err(_) if gets_second_try => self.file_second_try(action),
            Err(error) => self.leave_unfinished(action.name, error, is_undo),
        }
        if has_ended {
            self.actions_mut().apply_ending(false);
        }
    }

    /// Adds what an action's own run left unfinished, which that run has logged.
    pub(crate) fn add_unfinished(&mut self, unfinished: &[crate::Unfinished]) {
        if !unfinished.is_empty() {
            self.actions_mut().unfinished.extend_from_slice(unfinished);
        }
    }

    /// After the last action: fills the report and, in the outermost run, tells the listeners.
    pub(in crate::context) fn report_actions(&mut self) {
        let Some(cell) = self.scope.as_mut().and_then(|scope| scope.actions.as_mut()) else {
            return;
        };
        self.report.set_unfinished(&super::open(cell).unfinished);
        if self.position.is_nested {
            return;
        }
        let Some(mut cell) = self.scope_mut().actions.take() else {
            return;
        };
        let actions = super::open(&mut cell);
        for action in &actions.unfinished {
            actions
                .listeners
                .iter()
                .for_each(|listener| (listener.hear)(self, action));
        }
    }

    /// Runs what is due after a panic or a drop of the outermost run.
    pub(in crate::context) fn abandon(mut self) {
        self.end_actions(false);
        if !self.position.is_awaited {
            self.run_actions_blocking();
            return self.report_actions();
        }
        let runtime = self.actions_mut().runtime.clone();
        runtime.spawn(Box::pin(async move {
            self.run_actions().await;
            self.report_actions();
        }));
    }
}
