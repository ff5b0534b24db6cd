//! Running one task inside another.

use std::borrow::BorrowMut;
use std::pin::Pin;

use crate::context::child_run::ChildRun;
use crate::run::driver::Driver;
use crate::run::owner::RunOwner;
use crate::stack::declaration::Declaration;
use crate::support::cold_option::drop_cold;
use crate::{AsyncTask, Error, Outcome, RunContext, SyncTask};

impl RunContext {
    /// Runs a sync task that shares this run's chain id, correlation id, deadline and typed
    /// values. What it inserts ends with its run. See [`throw!`](crate::throw) for an example.
    ///
    /// # Errors
    /// As for [`SyncTask::execute`]. A missing yield or continuation also ends this run,
    /// whatever is done with the error.
    pub fn run<T: SyncTask>(&mut self, task: T) -> Result<Outcome<T>, Error> {
        run_nested::<T, T>(self, task)
    }

    /// [`run`](Self::run) for an async task. The future is boxed, so a task can run itself.
    ///
    /// ```
    /// use cmdx::prelude::*;
    ///
    /// #[task]
    /// struct Countdown(u32);
    ///
    /// #[task]
    /// impl Countdown {
    ///     async fn work(&mut self, cx: &mut RunContext) -> Flow {
    ///         if self.0 > 0 {
    ///             throw!(cx.run_async(Countdown(self.0 - 1)).await?);
    ///         }
    ///         Ok(())
    ///     }
    /// }
    ///
    /// assert!(pollster::block_on(Countdown(3).execute())?.is_success());
    /// # Ok::<(), cmdx::Error>(())
    /// ```
    ///
    /// # Errors
    /// As for [`run`](Self::run).
    // Not inlined: in a codegen unit of its own, the child's `work` has one caller, and is inlined there.
    pub fn run_async<'a, T: AsyncTask + 'a>(
        &'a mut self,
        task: T,
    ) -> Pin<Box<dyn Future<Output = Result<Outcome<T>, Error>> + Send + 'a>> {
        if self.has_turns() {
            return Box::pin(run_nested_async::<T, T>(self, task));
        }
        // Allocated first, so that the future is built in place.
        let run = Box::write(
            Box::new_uninit(),
            T::__driver().run(Nested::new(self, task)),
        );
        Box::into_pin(run) as Pin<Box<_>>
    }
}

/// Runs a sync task that is owned or borrowed, in its turn.
#[inline]
pub(super) fn run_nested<T: SyncTask, Holder: BorrowMut<T>>(
    parent: &mut RunContext,
    task: Holder,
) -> Result<Outcome<Holder>, Error> {
    parent.take_turn_blocking();
    let mut run = Nested::new(parent, task);
    run.loan.start();
    let result = run.task.borrow_mut().__drive(&mut run.loan.child);
    if result.is_ok() {
        run.loan.repay();
    }
    run.into_result(result)
}

/// [`run_nested`] for an async task.
pub(super) async fn run_nested_async<T: AsyncTask, Holder: BorrowMut<T> + Send>(
    parent: &mut RunContext,
    task: Holder,
) -> Result<Outcome<Holder>, Error> {
    let _cancel_guard = parent.take_turn().await;
    T::__driver().run(Nested::new(parent, task)).await
}

/// A nested run whose turn has come.
pub(crate) struct Nested<'a, Holder> {
    task: Holder,
    loan: ChildRun<'a>,
}

impl<'a, Holder> Nested<'a, Holder> {
    #[inline(always)]
    pub(crate) fn new(parent: &'a mut RunContext, task: Holder) -> Self {
        let loan = ChildRun::new(parent);
        Self { task, loan }
    }

    #[inline(always)]
    fn into_result(mut self, result: Result<(), Error>) -> Result<Outcome<Holder>, Error> {
        if let Err(error) = result {
            self.loan.end();
            self.loan.parent.inherit_fatal(&error);
            drop_cold(self);
            return Err(error);
        }
        Ok(self.loan.into_outcome(self.task))
    }

    /// For a run that stands in for its parent.
    #[cfg(feature = "apalis")]
    pub(crate) fn with_metadata(
        mut self,
        metadata: serde_json::Map<String, serde_json::Value>,
    ) -> Self {
        *self.loan.child.metadata_mut() = metadata;
        self
    }
}

impl<T: AsyncTask, Holder: BorrowMut<T>> RunOwner<T> for Nested<'_, Holder> {
    type Output = Result<Outcome<Holder>, Error>;
    type Local = ();

    #[inline(always)]
    fn local(&mut self) {}

    #[inline(always)]
    fn begin(&mut self, (): &mut (), task: &'static Declaration) {
        self.loan.start();
        self.loan.child.begin(task, true);
    }

    #[inline]
    fn parts(&mut self, (): &mut ()) -> (&mut T, &mut RunContext) {
        (self.task.borrow_mut(), &mut self.loan.child)
    }

    #[inline]
    fn wind_up(&mut self, (): &mut ()) {
        self.loan.child.drop_unshown_value::<T>();
        self.loan.repay();
    }

    #[inline(always)]
    fn finish(self, (): (), result: Result<(), Error>) -> Self::Output {
        Ok(self.into_result(result)?.without_unshown_value::<T>())
    }
}
