//! Who owns the task and the context during an async run, and what the caller gets back.

use super::rollback::Kept;
use crate::context::owned::OwnedContext;
use crate::{AsyncTask, Error, Outcome, Report, RunContext};

/// One way to call an async task. It lives in the run's own future, so it adds no future.
pub trait RunOwner<T> {
    /// What the caller gets.
    type Output;

    /// The task and its context.
    fn parts(&mut self) -> (&mut T, &mut RunContext);

    /// Frees what the outcome will not hold. Doing that before [`finish`](Self::finish), while the
    /// owner is still in its place in the future, saves a copy of the context.
    #[inline]
    fn release(&mut self) {}

    /// Turns the result of the run into what the caller gets.
    fn finish(self, result: Result<(), Error>) -> Self::Output;
}

/// A task that the caller gave away. With `STRICT`, a failure becomes an error.
pub(crate) struct Owned<T, const STRICT: bool>(pub(crate) T, pub(crate) OwnedContext<true>);

impl<T, const STRICT: bool> RunOwner<T> for Owned<T, STRICT> {
    type Output = Result<Outcome<T>, Error>;

    #[inline]
    fn parts(&mut self) -> (&mut T, &mut RunContext) {
        (&mut self.0, self.1.context())
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn release(&mut self) {
        self.1.end_scope();
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn finish(self, result: Result<(), Error>) -> Self::Output {
        let outcome = self.1.finish(self.0, result);
        if STRICT { outcome?.strict() } else { outcome }
    }
}

/// An [`Owned`] task that has a `rollback`.
pub(crate) struct Keeping<T: AsyncTask, const STRICT: bool>(pub(crate) Kept<T, OwnedContext<true>>);

impl<T: AsyncTask, const STRICT: bool> RunOwner<T> for Keeping<T, STRICT> {
    type Output = Result<Outcome<T>, Error>;

    #[inline]
    fn parts(&mut self) -> (&mut T, &mut RunContext) {
        self.0.parts()
    }

    fn finish(self, result: Result<(), Error>) -> Self::Output {
        let (task, cx) = self.0.into_parts();
        Owned::<T, STRICT>(task, cx).finish(result)
    }
}

/// A task that stays with the caller.
pub(crate) struct Borrowed<'a, T>(pub(crate) &'a mut T, pub(crate) OwnedContext<true>);

impl<T> RunOwner<T> for Borrowed<'_, T> {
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

/// A task and a context that both stay with the caller, as those of a nested run do.
pub(crate) struct Lent<'a, T>(pub(crate) &'a mut T, pub(crate) &'a mut RunContext);

impl<T> RunOwner<T> for Lent<'_, T> {
    type Output = Result<(), Error>;

    #[inline]
    fn parts(&mut self) -> (&mut T, &mut RunContext) {
        (self.0, self.1)
    }

    #[inline]
    fn finish(self, result: Result<(), Error>) -> Self::Output {
        result
    }
}

/// Runs the async task `T` for any owner. A task's generated code only names its driver, in a
/// function with no type parameter, where the compiler can reuse what it has already proved.
pub trait Driver<T> {
    /// Runs the task once.
    fn run<O: RunOwner<T> + Send>(self, owner: O) -> impl Future<Output = O::Output> + Send;

    /// See `Fields::left_out`, which code that knows only the task's traits cannot call.
    fn left_out(self, task: &T) -> Option<&'static str>;
}
