//! Who owns the task and the context during a run, and what the caller gets back.

use crate::{Error, Outcome, Report, RunContext, SyncTask};

/// One way to call a task. It lives inside the run's own future, so it needs no future of its own.
pub trait Host<T> {
    /// What the caller gets.
    type Output;

    /// The task and its context.
    fn parts(&mut self) -> (&mut T, &mut RunContext);

    /// Hands over the result.
    fn finish(self, result: Result<(), Error>) -> Self::Output;
}

#[inline]
pub(crate) fn run<T: SyncTask, H: Host<T>>(mut host: H) -> H::Output {
    let (task, cx) = host.parts();
    let result = task.__drive(cx);
    host.finish(result)
}

pub(crate) struct Owned<T, const STRICT: bool>(pub(crate) T, pub(crate) RunContext);

impl<T, const STRICT: bool> Host<T> for Owned<T, STRICT> {
    type Output = Result<Outcome<T>, Error>;

    #[inline]
    fn parts(&mut self) -> (&mut T, &mut RunContext) {
        (&mut self.0, &mut self.1)
    }

    #[inline]
    fn finish(self, result: Result<(), Error>) -> Self::Output {
        result?;
        let (task, report) = (self.0, self.1.report);
        let outcome = Outcome { task, report };
        if STRICT {
            outcome.strict()
        } else {
            Ok(outcome)
        }
    }
}

pub(crate) struct Borrowed<'a, T>(pub(crate) &'a mut T, pub(crate) RunContext);

impl<T> Host<T> for Borrowed<'_, T> {
    type Output = Result<Report, Error>;

    #[inline]
    fn parts(&mut self) -> (&mut T, &mut RunContext) {
        (self.0, &mut self.1)
    }

    #[inline]
    fn finish(self, result: Result<(), Error>) -> Self::Output {
        result.map(|()| self.1.report)
    }
}
