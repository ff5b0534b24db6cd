//! Running one task inside another.

use std::borrow::BorrowMut;
use std::pin::Pin;

use crate::context::child_run::ChildRun;
use crate::run::task::drive_lent;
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
        // The box is allocated first, so that the future is built in place.
        let run = Box::write(Box::new_uninit(), run_nested_async::<T, T>(self, task));
        Box::into_pin(run) as Pin<Box<_>>
    }
}

/// Runs a sync task that is owned or borrowed, once the parent's overdue actions have run.
#[inline]
pub(super) fn run_nested<T: SyncTask, Holder: BorrowMut<T>>(
    parent: &mut RunContext,
    mut task: Holder,
) -> Result<Outcome<Holder>, Error> {
    parent.check_depth(parent.depth() + 1, T::DECLARATION)?;
    parent.take_turn_blocking();
    let mut run = ChildRun::new(parent);
    let result = task.borrow_mut().__drive(&mut run.child);
    run.finish(task, result)
}

/// [`run_nested`] for an async task.
pub(super) async fn run_nested_async<T: AsyncTask, Holder: BorrowMut<T> + Send>(
    parent: &mut RunContext,
    mut task: Holder,
) -> Result<Outcome<Holder>, Error> {
    parent.check_depth(parent.depth() + 1, T::DECLARATION)?;
    let _cancel_guard = parent.take_turn().await;
    let mut run = ChildRun::new(parent);
    let result = drive_lent(task.borrow_mut(), &mut run.child).await;
    run.finish(task, result)
}
