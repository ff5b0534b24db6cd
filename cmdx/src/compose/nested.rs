//! Running one task inside another.

use std::borrow::BorrowMut;
use std::pin::Pin;

use crate::context::child_run::ChildRun;
use crate::run::driver::Driver;
use crate::run::owner::RunOwner;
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
    pub fn run_async<'a, T: AsyncTask + 'a>(
        &'a mut self,
        task: T,
    ) -> Pin<Box<dyn Future<Output = Result<Outcome<T>, Error>> + Send + 'a>> {
        Box::pin(run_nested_async::<T, T>(self, task))
    }
}

/// Runs a sync task that is owned or borrowed, once the parent's overdue actions have run.
#[inline]
pub(super) fn run_nested<T: SyncTask, Holder: BorrowMut<T>>(
    parent: &mut RunContext,
    task: Holder,
) -> Result<Outcome<Holder>, Error> {
    parent.take_turn_blocking();
    let mut nested = Nested::new(parent, task);
    let result = nested.task.borrow_mut().__drive(&mut nested.run.child);
    RunOwner::<T>::finish(nested, result)
}

/// [`run_nested`] for an async task.
pub(super) async fn run_nested_async<T: AsyncTask, Holder: BorrowMut<T> + Send>(
    parent: &mut RunContext,
    task: Holder,
) -> Result<Outcome<Holder>, Error> {
    let _cancel_guard = parent.take_turn().await;
    T::__driver().run(Nested::new(parent, task)).await
}

/// The owner of a nested run that is no step.
pub(crate) struct Nested<'a, Holder> {
    task: Holder,
    run: ChildRun<'a>,
}

impl<'a, Holder> Nested<'a, Holder> {
    #[inline]
    pub(crate) fn new(parent: &'a mut RunContext, task: Holder) -> Self {
        let run = ChildRun::new(parent);
        Self { task, run }
    }

    /// Starts the run with this metadata, for a run that stands in for its parent.
    #[cfg(feature = "apalis")]
    pub(crate) fn with_metadata(
        mut self,
        metadata: serde_json::Map<String, serde_json::Value>,
    ) -> Self {
        *self.run.child.metadata_mut() = metadata;
        self
    }
}

impl<T, Holder: BorrowMut<T>> RunOwner<T> for Nested<'_, Holder> {
    type Output = Result<Outcome<Holder>, Error>;

    #[inline]
    fn parts(&mut self) -> (&mut T, &mut RunContext) {
        (self.task.borrow_mut(), &mut self.run.child)
    }

    #[inline]
    fn finish(mut self, result: Result<(), Error>) -> Self::Output {
        self.run.end();
        result.inspect_err(|error| self.run.parent.inherit_fatal(error))?;
        Ok(self.run.child.take_outcome(self.task))
    }
}
