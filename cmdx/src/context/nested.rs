//! Running one task inside another.

use std::mem;
use std::pin::Pin;

use super::deadline::Progress;
use super::{RunContext, Scope};
use crate::task::host::Host;
use crate::{AsyncTask, Error, Outcome, SyncTask};

impl RunContext {
    /// Runs a sync task that shares this run's chain id, correlation id, deadline and typed
    /// values. What it inserts ends with its run. See [`throw!`](crate::throw) for an example.
    ///
    /// # Errors
    /// As for [`SyncTask::execute`]. A missing yield or continuation also ends this run,
    /// whatever is done with the error.
    pub fn run<T: SyncTask>(&mut self, task: T) -> Result<Outcome<T>, Error> {
        let mut nested = Nested::new(self, task);
        let result = nested.task.__drive(&mut nested.loan.child);
        nested.finish(result)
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
        Box::pin(T::__drive(Nested::new(self, task)))
    }
}

struct Nested<'a, T> {
    task: T,
    loan: Loan<'a>,
}

/// Lends the parent's values to a child, and returns them on a panic or a dropped future too.
struct Loan<'a> {
    parent: &'a mut RunContext,
    child: RunContext,
    progress: u32,
}

impl<'a, T> Nested<'a, T> {
    fn new(parent: &'a mut RunContext, task: T) -> Self {
        let loan = Loan::new(parent);
        Self { task, loan }
    }
}

impl<'a> Loan<'a> {
    fn new(parent: &'a mut RunContext) -> Self {
        let mut child = RunContext::new();
        child.report.ids = parent.report.ids.child();
        if let Some(id) = parent.correlation_id() {
            child.set_correlation_id(id);
        }
        let deadline = parent.live_deadline();
        let mut progress = 0;
        if let Some(scope) = &mut *parent.scope {
            progress = scope.progress.as_ref().map_or(0, Progress::get);
            *child.scope = Some(Box::new(Scope {
                values: mem::take(&mut scope.values),
                depth: scope.depth + 1,
                deadline,
                progress: scope.progress.clone(),
                ..Scope::default()
            }));
        }
        Self {
            parent,
            child,
            progress,
        }
    }
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        if let (Some(parent), Some(child)) = (&mut *self.parent.scope, &mut *self.child.scope) {
            parent.values = mem::take(&mut child.values);
            parent.values.unwind_to(parent.depth);
            if let Some(progress) = &parent.progress {
                progress.set(self.progress);
            }
        }
    }
}

impl<T> Host<T> for Nested<'_, T> {
    type Output = Result<Outcome<T>, Error>;

    fn parts(&mut self) -> (&mut T, &mut RunContext) {
        (&mut self.task, &mut self.loan.child)
    }

    fn finish(mut self, result: Result<(), Error>) -> Self::Output {
        result.inspect_err(|error| self.loan.parent.inherit_fatal(error))?;
        let report = self.loan.child.report.take();
        let task = self.task;
        Ok(Outcome { task, report })
    }
}
