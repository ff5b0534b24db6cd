//! Who owns the task and the context during a run, and what the caller gets back.

use std::task::{Context, Poll};

use crate::context::registers::Held;
use crate::support::spare::drop_apart;
use crate::{Error, Outcome, Report, RunContext};

/// One way to call a task. It lives inside the run's own future, so it needs no future of its own.
pub trait Host<T> {
    /// What the caller gets.
    type Output;

    /// Whether the run has to wait its turn in a parent.
    const IS_NESTED: bool = false;

    /// Waits for that turn.
    fn poll_start(&mut self, _waker: &mut Context<'_>) -> Poll<()> {
        Poll::Ready(())
    }

    /// The task and its context.
    fn parts(&mut self) -> (&mut T, &mut RunContext);

    /// Lets go of what the run no longer needs, before a [`finish`](Self::finish) with `Ok`.
    #[inline]
    fn wind_up(&mut self) {}

    /// Hands over the result.
    fn finish(self, result: Result<(), Error>) -> Self::Output;
}

pub(crate) struct Owned<T, const STRICT: bool>(pub(crate) T, pub(crate) Held);

impl<T, const STRICT: bool> Host<T> for Owned<T, STRICT> {
    type Output = Result<Outcome<T>, Error>;

    #[inline]
    fn parts(&mut self) -> (&mut T, &mut RunContext) {
        (&mut self.0, self.1.context())
    }

    #[inline]
    fn wind_up(&mut self) {
        self.1.end_scope();
    }

    #[inline(always)]
    fn finish(self, result: Result<(), Error>) -> Self::Output {
        if let Err(error) = result {
            drop_apart(self);
            return Err(error);
        }
        let outcome = self.1.into_outcome(self.0);
        if STRICT {
            outcome.strict()
        } else {
            Ok(outcome)
        }
    }
}

pub(crate) struct Borrowed<'a, T>(pub(crate) &'a mut T, pub(crate) Held);

impl<T> Host<T> for Borrowed<'_, T> {
    type Output = Result<Report, Error>;

    #[inline]
    fn parts(&mut self) -> (&mut T, &mut RunContext) {
        (self.0, self.1.context())
    }

    #[inline]
    fn finish(self, result: Result<(), Error>) -> Self::Output {
        self.1.finish((), result).map(Outcome::into_report)
    }
}
