//! Running one task inside another.

use std::pin::Pin;

use crate::context::loan::Loan;
use crate::task::host::Host;
use crate::{AsyncTask, Error, Outcome, RunContext, SyncTask};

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

impl<'a, T> Nested<'a, T> {
    fn new(parent: &'a mut RunContext, task: T) -> Self {
        let loan = Loan::new(parent);
        Self { task, loan }
    }
}

impl<T> Host<T> for Nested<'_, T> {
    type Output = Result<Outcome<T>, Error>;

    fn parts(&mut self) -> (&mut T, &mut RunContext) {
        (&mut self.task, &mut self.loan.child)
    }

    fn finish(mut self, result: Result<(), Error>) -> Self::Output {
        result.inspect_err(|error| self.loan.parent.inherit_fatal(error))?;
        Ok(self.loan.child.take_outcome(self.task))
    }
}
