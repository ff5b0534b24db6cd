//! Who owns the task and the context during a run, and what the caller gets back.

use crate::context::owned::OwnedContext;
use crate::stack::declaration::Declaration;
use crate::support::cold_option::drop_cold;
use crate::{AsyncTask, Error, Outcome, Report, RunContext};

/// One way to call a task. It lives inside the run's own future, so it needs no future of its own.
pub trait RunOwner<T> {
    /// What the caller gets.
    type Output;

    /// What is made only as the run begins, where the optimizer can see that it is empty.
    type Local: Send;

    /// Makes that.
    fn local(&mut self) -> Self::Local;

    /// Before the first layer.
    #[inline(always)]
    fn begin(&mut self, local: &mut Self::Local, task: &'static Declaration) {
        let (_, cx) = self.parts(local);
        cx.begin(task, true);
    }

    /// The task and its context.
    fn parts<'a>(&'a mut self, local: &'a mut Self::Local) -> (&'a mut T, &'a mut RunContext);

    /// After the last layer.
    #[inline(always)]
    fn leave_chain(&mut self) {}

    /// Lets go of what the run no longer needs, before a [`finish`](Self::finish) with `Ok`.
    #[inline]
    fn wind_up(&mut self, _local: &mut Self::Local) {}

    /// Hands over the result.
    fn finish(self, local: Self::Local, result: Result<(), Error>) -> Self::Output;
}

/// A task with the caller's context.
pub(crate) struct Owned<T>(pub(crate) T, pub(crate) OwnedContext<true>);

impl<T: AsyncTask> RunOwner<T> for Owned<T> {
    type Output = Result<Outcome<T>, Error>;
    type Local = ();

    #[inline(always)]
    fn local(&mut self) {}

    #[inline(always)]
    fn parts(&mut self, (): &mut ()) -> (&mut T, &mut RunContext) {
        (&mut self.0, self.1.context())
    }

    #[inline(always)]
    fn wind_up(&mut self, (): &mut ()) {
        self.1.wind_up::<T>();
    }

    #[inline(always)]
    fn finish(self, (): (), result: Result<(), Error>) -> Self::Output {
        if let Err(error) = result {
            drop_cold(self);
            return Err(error);
        }
        Ok(self.1.into_outcome(self.0).without_unshown_value::<T>())
    }
}

/// A task with no context yet.
pub(crate) struct Fresh<T, const STRICT: bool>(pub(crate) T);

impl<T: AsyncTask, const STRICT: bool> RunOwner<T> for Fresh<T, STRICT> {
    type Output = Result<Outcome<T>, Error>;
    type Local = OwnedContext<true>;

    #[inline(always)]
    fn local(&mut self) -> OwnedContext<true> {
        OwnedContext::new(RunContext::new())
    }

    #[inline(always)]
    fn parts<'a>(
        &'a mut self,
        owned: &'a mut OwnedContext<true>,
    ) -> (&'a mut T, &'a mut RunContext) {
        (&mut self.0, owned.context())
    }

    #[inline(always)]
    fn wind_up(&mut self, owned: &mut OwnedContext<true>) {
        owned.wind_up::<T>();
    }

    #[inline(always)]
    fn finish(self, owned: OwnedContext<true>, result: Result<(), Error>) -> Self::Output {
        let outcome = Owned(self.0, owned).finish((), result);
        if STRICT { outcome?.strict() } else { outcome }
    }
}

pub(crate) struct Borrowed<'a, T>(pub(crate) &'a mut T, pub(crate) OwnedContext<true>);

impl<T> RunOwner<T> for Borrowed<'_, T> {
    type Output = Result<Report, Error>;
    type Local = ();

    #[inline(always)]
    fn local(&mut self) {}

    #[inline]
    fn parts(&mut self, (): &mut ()) -> (&mut T, &mut RunContext) {
        (self.0, self.1.context())
    }

    #[inline]
    fn finish(self, (): (), result: Result<(), Error>) -> Self::Output {
        self.1.finish((), result).map(Outcome::into_report)
    }
}
