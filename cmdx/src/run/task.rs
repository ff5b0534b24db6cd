//! The traits that `#[task]` implements.

use std::future::ready;

use futures_util::future::BoxFuture;

use super::owner::{Borrowed, Driver, Lent};
use super::rollback::KeepRollback;
use crate::context::owned::OwnedContext;
use crate::ending::flow::IntoFlow;
use crate::ending::work_result::WorkResult;

use crate::run::at_work::Rollbacks;

use crate::stack::declaration::{Declared, Need, Table};
use crate::stack::explain::{self, Explanation, Registration};
use crate::{Error, Errors, Flow, Outcome, Report, RunContext};

/// Any task, sync or async: the bound for a middleware's `T`. Only
/// [`#[task]`](macro@crate::task) implements it.
///
/// ```
/// use cmdx::prelude::*;
///
/// fn describe<T: Task>() -> String {
///     format!("{} layers:\n{}", T::middleware().len(), T::explain())
/// }
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a task",
    note = "put `#[task]` on both `struct {Self}` and the `impl {Self}` that holds its `work`"
)]
pub trait Task: Declared + Sized {
    /// The resolved middleware, outermost first.
    fn middleware() -> Vec<Registration> {
        explain::resolve(Self::DECLARATION, &[Table::Layers])
    }

    /// The resolved middleware, callbacks and policies, to display or inspect.
    fn explain() -> Explanation {
        Explanation::new(Self::DECLARATION)
    }

    #[doc(hidden)]
    const __ROLLS_BACK: bool = false;

    #[doc(hidden)]
    const __GENERIC_NEEDS: &'static [(&'static str, Need)] = &[];

    #[doc(hidden)]
    type __Rollback: Rollbacks;

    #[doc(hidden)]
    #[inline]
    fn __validate(&self, _errors: &mut Errors) {}
}

/// A task whose `work` is a plain `fn`. Only [`#[task]`](macro@crate::task) implements it.
///
/// ```
/// use cmdx::prelude::*;
///
/// #[task]
/// struct Refuse;
///
/// #[task]
/// impl Refuse {
///     fn work(&mut self) -> Flow { fail!("no") }
/// }
///
/// assert!(Refuse.execute()?.is_failed());
/// assert_eq!(Refuse.execute_strict().unwrap_err().kind(), ErrorKind::Failed);
/// assert!(Refuse.execute_mut(RunContext::new())?.is_failed());
/// # Ok::<(), cmdx::Error>(())
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a sync task",
    note = "a task needs `#[task]` on its struct and its impl; if its `work` is `async`, use `cx.run_async(task).await`"
)]
pub trait SyncTask: Task {
    /// Runs the task. Success, skip and failure are all `Ok`.
    ///
    /// # Errors
    /// If the run broke: see [`ErrorKind`](crate::ErrorKind).
    #[inline]
    fn execute(self) -> Result<Outcome<Self>, Error> {
        self.execute_in(RunContext::new())
    }

    /// Runs the task, and makes a failure an error.
    ///
    /// # Errors
    /// As for [`execute`](Self::execute), and `Failed`, which keeps the report.
    #[inline]
    fn execute_strict(self) -> Result<Outcome<Self>, Error> {
        self.execute()?.strict()
    }

    /// Runs the task in a context that the caller filled.
    ///
    /// # Errors
    /// As for [`execute`](Self::execute).
    #[inline]
    fn execute_in(mut self, cx: RunContext) -> Result<Outcome<Self>, Error> {
        let mut owned = OwnedContext::<false>::new(cx);
        let result = self.__drive(owned.context());
        owned.finish(self, result)
    }

    /// Runs the task and leaves it with the caller, even after an error. Its value is dropped.
    ///
    /// # Errors
    /// As for [`execute`](Self::execute).
    #[inline]
    fn execute_mut(&mut self, cx: RunContext) -> Result<Report, Error> {
        let mut owned = OwnedContext::<false>::new(cx);
        let result = self.__drive(owned.context());
        owned.finish((), result).map(Outcome::into_report)
    }

    #[doc(hidden)]
    fn __drive(&mut self, cx: &mut RunContext) -> Result<(), Error>;

    #[doc(hidden)]
    fn __work(&mut self, cx: &mut RunContext) -> Flow;

    #[doc(hidden)]
    fn __rollback(&mut self, _cx: &mut RunContext) -> Flow {
        Ok(())
    }
}

/// A task whose `work` is an `async fn`. Its futures are `Send` and run on any executor. Only
/// [`#[task]`](macro@crate::task) implements it.
///
/// ```
/// use cmdx::prelude::*;
///
/// #[task]
/// struct Fetch;
///
/// #[task]
/// impl Fetch {
///     async fn work(&mut self) {}
/// }
///
/// assert!(pollster::block_on(Fetch.execute())?.is_success());
/// # Ok::<(), cmdx::Error>(())
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an async task",
    note = "a task needs `#[task]` on its struct and its impl; if its `work` is not `async`, use `cx.run(task)`"
)]
pub trait AsyncTask: Task + Send {
    /// Runs the task. Success, skip and failure are all `Ok`.
    ///
    /// # Errors
    /// If the run broke: see [`ErrorKind`](crate::ErrorKind).
    #[inline]
    fn execute(self) -> impl Future<Output = Result<Outcome<Self>, Error>> + Send {
        self.execute_in(RunContext::new())
    }

    /// Runs the task, and makes a failure an error.
    ///
    /// # Errors
    /// As for [`execute`](Self::execute), and `Failed`, which keeps the report.
    #[inline]
    fn execute_strict(self) -> impl Future<Output = Result<Outcome<Self>, Error>> + Send {
        Self::__driver().run(Self::__Rollback::own::<Self, true>(self, RunContext::new()))
    }

    /// Runs the task in a context that the caller filled.
    ///
    /// # Errors
    /// As for [`execute`](Self::execute).
    #[inline]
    fn execute_in(
        self,
        cx: RunContext,
    ) -> impl Future<Output = Result<Outcome<Self>, Error>> + Send {
        Self::__driver().run(Self::__Rollback::own::<Self, false>(self, cx))
    }

    /// Runs the task and leaves it with the caller, even after an error. Its value is dropped.
    ///
    /// # Errors
    /// As for [`execute`](Self::execute).
    #[inline]
    fn execute_mut(
        &mut self,
        cx: RunContext,
    ) -> impl Future<Output = Result<Report, Error>> + Send {
        Self::__driver().run(Borrowed(self, OwnedContext::new(cx)))
    }

    #[doc(hidden)]
    const __KEEP_ROLLBACK: KeepRollback<Self> = None;

    #[doc(hidden)]
    fn __driver() -> impl Driver<Self>;

    #[doc(hidden)]
    fn __work(&mut self, cx: &mut RunContext) -> impl Future<Output: WorkResult> + Send;

    #[doc(hidden)]
    fn __rollback(&mut self, cx: &mut RunContext) -> impl Future<Output: IntoFlow> + Send {
        async move { self.__found_rollback(cx).await }
    }

    /// The `rollback` that is not among the tokens of the task's impl.
    #[doc(hidden)]
    fn __found_rollback<'a>(&'a mut self, _cx: &'a mut RunContext) -> BoxFuture<'a, Flow> {
        Box::pin(ready(Ok(())))
    }
}

/// Runs an async task in a context that the caller keeps, as `__drive` runs a sync one.
#[inline]
pub(crate) fn drive_lent<'a, T: AsyncTask>(
    task: &'a mut T,
    cx: &'a mut RunContext,
) -> impl Future<Output = Result<(), Error>> + Send {
    T::__driver().run(Lent(task, cx))
}
