//! The end of a run: its actions, and the error that its caller gets.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use super::RunContext;
use super::phases::WORK;
use super::rollback::Rollback;
use crate::ending::flow::{Blame, Raise};
use crate::{Error, ErrorKind, Flow, Halt, Status};

impl RunContext {
    /// Ends a sync run, with the result of its outermost layer.
    #[inline(always)]
    pub(crate) fn end_blocking(&mut self, result: Flow<Status>) -> Result<(), Error> {
        match result.map(drop) {
            Ok(()) if !self.report.has_details() && self.scope.is_none() => Ok(()),
            flow => self.cold_path(|cx| {
                cx.begin_to_end(flow);
                if cx.runs_last_actions() {
                    cx.run_actions_blocking();
                }
                cx.finish_ending()
            }),
        }
    }

    /// The same for an async run. Unless it says that the run has ended, [`Ending`] must follow.
    #[inline(always)]
    pub(crate) fn end_or_begin_to(&mut self, result: Flow<Status>) -> bool {
        match result.map(drop) {
            Ok(()) if !self.has_actions() && !self.report.has_details() => true,
            Ok(()) => {
                self.begin_to_end_well();
                false
            }
            flow => {
                self.begin_to_end(flow);
                false
            }
        }
    }

    /// A function of its own, so that a plain success need not have that argument ready.
    #[cold]
    #[inline(never)]
    fn begin_to_end_well(&mut self) {
        self.begin_to_end(Ok(()));
    }

    /// Makes due what the end of the run calls for, and keeps its error until that has run.
    #[cold]
    #[inline(never)]
    fn begin_to_end(&mut self, flow: Flow) {
        self.end_actions(flow.is_ok() && self.report.is_ok());
        match (flow.map_err(Halt::into_answer), &mut *self.scope) {
            (Err(Err(raise)), _) => self.scope_mut().raised = Some(*raise),
            (_, Some(scope)) => scope.raised = None,
            (_, None) => {}
        }
    }

    /// A step that raised leaves its actions to its parent, since its `rollback` has yet to join them.
    fn runs_last_actions(&self) -> bool {
        self.scope.as_ref().is_some_and(|scope| {
            let is_left = scope.raised.is_some() && matches!(scope.rollback, Rollback::Armed(_));
            scope.actions.is_some() && !(is_left && self.position.is_nested)
        })
    }

    #[inline(never)]
    fn finish_ending(&mut self) -> Result<(), Error> {
        self.report_actions();
        match self.scope.as_mut().and_then(|scope| scope.raised.take()) {
            Some(raise) => Err(self.error_of(raise)),
            None => {
                self.report.reapply_halt_keys();
                Ok(())
            }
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
        let mut report = self.scope_mut().unsettled.take().map(|report| *report);
        if self.report.has_history() {
            report
                .get_or_insert_with(|| self.report.failed_with(&error))
                .take_history(&mut self.report);
        }
        error.with_report(report)
    }
}

/// The rest of an async run's end. It owns nothing, so it adds nothing to the drop of the run.
pub(crate) struct Ending<'a>(pub(crate) &'a mut RunContext);

impl Future for Ending<'_> {
    type Output = Result<(), Error>;

    fn poll(mut self: Pin<&mut Self>, waker: &mut Context<'_>) -> Poll<Self::Output> {
        if self.0.runs_last_actions() {
            ready!(self.0.poll_actions(waker));
        }
        Poll::Ready(self.0.finish_ending())
    }
}
