//! Running one task inside another.

use std::borrow::BorrowMut;
use std::pin::Pin;

use crate::context::child_run::ChildRun;
use crate::context::progress::CancelGuard;
use crate::run::rollback::Kept;
use crate::run::task::drive_lent;
use crate::support::executor::{at_once, boxed};
use crate::{AsyncTask, Error, Outcome, RunContext, SyncTask};

impl RunContext {
    /// Runs a sync task that shares this run's chain id, correlation id, deadline and typed
    /// values. What it inserts ends with its run. If it fails, its writes in an open transaction are
    /// taken back, so this run can go on. See [`throw!`](crate::throw) for an example.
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
        let run = Box::write(Box::new_uninit(), run_owned(self, task));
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
    if run.may_need_isolating() {
        at_once(run.isolate(false));
    }
    let result = task.borrow_mut().__drive(&mut run.child);
    run.finish(task, result)
}

/// [`run_nested`] for an async task that is owned.
async fn run_owned<T: AsyncTask>(parent: &mut RunContext, task: T) -> Result<Outcome<T>, Error> {
    parent.check_depth(parent.depth() + 1, T::DECLARATION)?;
    let mut _cancel_guard = parent.take_turn().await;
    let mut run = ChildRun::new(parent);
    if run.may_need_isolating() {
        // The child cannot cancel itself yet, so its parent's deadline has to end this wait.
        _cancel_guard = CancelGuard::default();
        boxed(run.isolate(true)).await;
        _cancel_guard = CancelGuard::new(run.parent);
    }
    let mut kept = Kept::new(task, run);
    let (task, cx) = kept.parts();
    let result = drive_lent(task, cx).await;
    let (task, mut run) = kept.into_parts();
    run.finish(task, result)
}

/// [`run_nested`] for an async task that is an action.
pub(super) async fn run_borrowed<T: AsyncTask>(
    parent: &mut RunContext,
    task: &mut T,
) -> Result<Outcome<()>, Error> {
    parent.check_depth(parent.depth() + 1, T::DECLARATION)?;
    let mut run = ChildRun::new(parent);
    let result = drive_lent(task, &mut run.child).await;
    run.finish((), result)
}
