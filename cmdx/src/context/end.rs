//! The end of a run: its last actions, and the error that its caller gets.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use super::RunContext;
use super::phases::WORK;
use super::scope::Scope;
use super::subscribers::Fate;
use super::transactional::Close;
use crate::ending::flow::{Blame, Raise};
use crate::{Error, ErrorKind, Flow, Halt, Status, TimedOut};

impl RunContext {
    /// Ends a sync run, with the result of its outermost layer.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn end_blocking(&mut self, result: Flow<Status>) -> Result<(), Error> {
        match result.map(drop) {
            Ok(()) if self.has_nothing_left() => Ok(()),
            flow => self.cold_path(false, |cx| RunEnd::new(cx, flow).wait()),
        }
    }

    /// Ends an async run, with the result of its outermost layer. It gives what is left to await.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn end(&mut self, result: Flow<Status>) -> Option<RunEnd<'_>> {
        match result.map(drop) {
            Ok(()) if self.has_nothing_left() => None,
            flow => Some(RunEnd::new(self, flow)),
        }
    }

    #[inline]
    fn has_nothing_left(&self) -> bool {
        let is_clear = |scope: &Scope| {
            !scope.has_more_than_values || scope.actions.is_none() && scope.checkpoint.is_none()
        };
        self.scope.as_deref().is_none_or(is_clear) && !self.report.has_details()
    }

    /// Decides the writes, the actions and the `rollback` of a run that has left its outermost layer with
    /// this result, or by a panic if there is none. Calling it again changes nothing.
    pub(crate) fn conclude(&mut self, mut flow: Option<Flow>) -> Option<Flow> {
        let mut stands = matches!(flow, Some(Ok(()))) && self.report.is_ok();
        if let Some(checkpoint) = self
            .scope
            .as_mut()
            .and_then(|scope| scope.checkpoint.take())
        {
            if stands
                && let Some(Err(error)) =
                    self.transactions().map(|open| open.check_keep(&checkpoint))
            {
                (flow, stands) = (Some(self.after_callback(Err(error), WORK)), false);
            }
            self.note_timeout();
            self.transactions_mut().close(
                &checkpoint,
                if stands { Close::Keep } else { Close::Discard },
            );
        }
        // A step's `rollback` becomes one of its parent's undo actions instead.
        if !self.is_step() {
            _ = if stands {
                self.disarm_rollback()
            } else {
                self.queue_rollback(false)
            };
        }
        if stands && !self.position.is_nested {
            self.note_fate(Fate::Committed);
        }
        self.enlist_subscribers();
        self.end_actions(stands);
        flow
    }

    /// Tells the open transactions that a statement may still be running, if the run has timed out.
    pub(crate) fn note_timeout(&self) {
        let report = self.report().or(self.unsettled_report());
        if report.is_some_and(|report| report.downcast_ref::<TimedOut>().is_some())
            && let Some(open) = self.transactions()
        {
            open.note_abandoned_statement();
        }
    }

    #[cold]
    fn error_of(&mut self, raise: Raise) -> Error {
        let raised_in = |change| {
            Error::at(
                ErrorKind::Raised,
                self.task_name(),
                change,
                Some(raise.cause),
            )
        };
        let error = match raise.blame {
            Blame::Rule(error) => error,
            Blame::Change(change) => raised_in(change),
            Blame::Pending => raised_in(WORK),
        };
        let mut report = self.unwinding().unsettled.take();
        if self.report.has_history() {
            report
                .get_or_insert_with(|| self.report.failed_with(&error))
                .take_history(&mut self.report);
        }
        if let Some(report) = report.as_mut().filter(|_| self.report.rolled_back()) {
            report.set_rolled_back(true);
        }
        error.with_report(report)
    }
}

/// A run that has left its outermost layer. It gives the run's result once the last actions have
/// run. Until then the context keeps the error, so that dropping this loses nothing.
#[must_use]
pub(crate) struct RunEnd<'a>(&'a mut RunContext);

impl<'a> RunEnd<'a> {
    #[inline(never)]
    fn new(cx: &'a mut RunContext, flow: Flow) -> Self {
        match cx
            .conclude(Some(flow))
            .and_then(Result::err)
            .map(Halt::into_answer)
        {
            Some(Err(raise)) => cx.unwinding().raised = Some(*raise),
            _ => drop(cx.take_raised()),
        }
        Self(cx)
    }

    /// A step that raised leaves its actions to its parent, since its `rollback` has yet to join them.
    fn runs_actions(&self) -> bool {
        self.0.scope.as_ref().is_some_and(|scope| {
            let is_left = scope
                .unwinding
                .as_ref()
                .is_some_and(|own| own.raised.is_some())
                && self.0.is_rollback_armed();
            scope.actions.is_some() && !(is_left && self.0.position.is_nested)
        })
    }

    fn wait(mut self) -> Result<(), Error> {
        if self.runs_actions() {
            self.0.run_actions_blocking();
        }
        self.result()
    }

    fn result(&mut self) -> Result<(), Error> {
        let cx = &mut *self.0;
        cx.report_actions();
        match cx.take_raised() {
            Some(raise) => Err(cx.error_of(raise)),
            None => {
                cx.report.reapply_halt_keys();
                Ok(())
            }
        }
    }
}

impl Future for RunEnd<'_> {
    type Output = Result<(), Error>;

    fn poll(mut self: Pin<&mut Self>, waker: &mut Context<'_>) -> Poll<Self::Output> {
        if self.runs_actions() {
            ready!(self.0.poll_actions(waker));
        }
        Poll::Ready(self.result())
    }
}
