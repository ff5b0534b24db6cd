//! Who owns the task and the context during a run, and what the caller gets back.

use crate::context::registers::Held;
use crate::stack::declaration::Declaration;
use crate::support::spare::drop_apart;
use crate::{Error, Outcome, Report, RunContext};

/// One way to call a task. It lives inside the run's own future, so it needs no future of its own.
pub trait Host<T> {
    /// What the caller gets.
    type Output;

    /// Before the first layer.
    #[inline(always)]
    fn begin(&mut self, task: &'static Declaration) {
        self.parts().1.begin(task, true);
    }

    /// The task and its context, once the run has begun.
    fn parts(&mut self) -> (&mut T, &mut RunContext);

    /// After the last layer.
    #[inline(always)]
    fn leave_chain(&mut self) {}

    /// Lets go of what the run no longer needs, before a [`finish`](Self::finish) with `Ok`.
    #[inline]
    fn wind_up(&mut self) {}

    /// Hands over the result.
    fn finish(self, result: Result<(), Error>) -> Self::Output;
}

/// A task with the caller's context.
pub(crate) struct Owned<T>(pub(crate) T, pub(crate) Held<true>);

impl<T> Host<T> for Owned<T> {
    type Output = Result<Outcome<T>, Error>;

    #[inline(always)]
    fn parts(&mut self) -> (&mut T, &mut RunContext) {
        (&mut self.0, self.1.context())
    }

    #[inline(always)]
    fn wind_up(&mut self) {
        self.1.end_scope();
    }

    #[inline(always)]
    fn finish(self, result: Result<(), Error>) -> Self::Output {
        if let Err(error) = result {
            drop_apart(self);
            return Err(error);
        }
        Ok(self.1.into_outcome(self.0))
    }
}

/// A task whose context is made as its run begins, where the optimizer sees that it is empty.
pub(crate) struct Fresh<T, const STRICT: bool>(T, Option<Held<true>>);

const BEGUN: &str = "a run makes its context as it begins";

impl<T, const STRICT: bool> Fresh<T, STRICT> {
    #[inline(always)]
    pub(crate) fn new(task: T) -> Self {
        Self(task, None)
    }
}

impl<T, const STRICT: bool> Host<T> for Fresh<T, STRICT> {
    type Output = Result<Outcome<T>, Error>;

    #[inline(always)]
    fn begin(&mut self, task: &'static Declaration) {
        std::mem::forget(self.1.replace(Held::new(RunContext::new())));
        self.parts().1.begin(task, true);
    }

    #[inline(always)]
    fn parts(&mut self) -> (&mut T, &mut RunContext) {
        (&mut self.0, self.1.as_mut().expect(BEGUN).context())
    }

    #[inline(always)]
    fn wind_up(&mut self) {
        self.1.as_mut().expect(BEGUN).end_scope();
    }

    #[inline(always)]
    fn finish(self, result: Result<(), Error>) -> Self::Output {
        let outcome = Owned(self.0, self.1.expect(BEGUN)).finish(result);
        if STRICT { outcome?.strict() } else { outcome }
    }
}

pub(crate) struct Borrowed<'a, T>(pub(crate) &'a mut T, pub(crate) Held<true>);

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
