//! The end of a run: its last actions, and the error that its caller gets.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use super::RunContext;
use super::phases::WORK;
use crate::ending::flow::{Blame, Raise};
use crate::{Error, ErrorKind, Flow, Halt, Status};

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
        !self.has_actions() && !self.report.has_details()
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
        cx.end_actions(flow.is_ok() && cx.report.is_ok());
        match flow.map_err(Halt::into_answer) {
            Err(Err(raise)) => cx.unwinding().raised = Some(*raise),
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
