//! [`Timeout`].

use std::time::Duration;

use super::setting::require;
use crate::middleware::internals::Limited;
use crate::middleware::internals::run_within;
use crate::prelude::*;

/// Fails a run that takes too long, with a reason such as "Task timed out after 5 seconds",
/// `code: "timeout"` and the cause [`TimedOut`](crate::TimedOut). The default is 3 seconds.
///
/// In an **async** task it cancels whatever is pending inside it, until `work` has ended.
/// `rollback` and the callbacks after `work` still run to their end, unless a
/// [`grace`](Self::grace) bounds them. An async action that takes longer than the grace, or five
/// minutes if there is none, is listed as unfinished and goes on in the background.
///
/// In a **sync** task it **cannot interrupt** anything. It sets a deadline, which `work` can poll
/// with [`cx.check_deadline()?`](RunContext::check_deadline), and fails a run that ends late.
///
/// A retry whose delay would pass the deadline is not waited for: the run fails at once, with
/// `code: "timeout"` and the last error as its cause. Nested tasks inherit the deadline, and the tightest one wins.
///
/// ```
/// use std::time::Duration;
/// use cmdx::middleware::Timeout;
/// use cmdx::prelude::*;
///
/// #[task]
/// struct Hang { limit: Option<Duration> }
///
/// #[task]
/// impl Hang {
///     register!(middleware, Timeout, with: |task| Timeout::new(task.limit));
///     async fn work(&mut self) { std::future::pending().await }
/// }
///
/// let outcome = pollster::block_on(Hang { limit: Some(Duration::from_millis(10)) }.execute())?;
/// assert_eq!(outcome.reason(), Some("Task timed out after 0.01 seconds"));
/// # Ok::<(), cmdx::Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Timeout {
    limit: Duration,
    grace: Option<Duration>,
}

#[middleware]
impl Timeout {
    /// A limit, or the default for `None`.
    pub fn new(limit: impl Into<Option<Duration>>) -> Self {
        limit.into().map_or_else(Self::default, Self::of)
    }

    /// A limit in seconds.
    pub const fn secs(seconds: u64) -> Self {
        Self::of(Duration::from_secs(seconds))
    }

    /// A limit in milliseconds.
    pub const fn millis(milliseconds: u64) -> Self {
        Self::of(Duration::from_millis(milliseconds))
    }

    const fn of(limit: Duration) -> Self {
        Self { limit, grace: None }
    }

    /// Bounds all that follows the deadline: `rollback` and callbacks, a nested run's too, are cut
    /// short, and actions go on in the background. It is also how long any one async action is
    /// waited for. What the run did not see to its end is in [`Report::unfinished`]. It cannot
    /// interrupt sync code.
    ///
    /// ```
    /// use std::time::Duration;
    /// use cmdx::{middleware::Timeout, prelude::*};
    ///
    /// #[task]
    /// struct Hang;
    ///
    /// #[task]
    /// impl Hang {
    ///     register!(middleware, Timeout::millis(10).grace(Duration::from_millis(10)));
    ///     async fn work(&mut self) { std::future::pending().await }
    ///     async fn rollback(&mut self) { std::future::pending().await }
    /// }
    ///
    /// assert_eq!(pollster::block_on(Hang.execute())?.unfinished()[0].name(), "Hang::rollback");
    /// # Ok::<(), cmdx::Error>(())
    /// ```
    #[must_use]
    pub const fn grace(self, grace: Duration) -> Self {
        Self {
            grace: Some(grace),
            ..self
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn start<'a>(&self, cx: &'a mut RunContext) -> Flow<Limited<'a>> {
        require(!self.limit.is_zero(), "limit", "above zero")?;
        let mut limited = Limited::new(cx, self.limit, self.grace);
        limited.bound_actions(self.grace);
        Ok(limited)
    }

    fn call<T: Task>(&self, task: &mut T, cx: &mut RunContext, next: impl Next<T>) -> Flow {
        let limited = self.start(cx)?;
        next.run(task, limited.cx).map(drop)
    }

    async fn call_async<T: Task + Send>(
        &self,
        task: &mut T,
        cx: &mut RunContext,
        next: impl AsyncNext<T>,
    ) -> Flow {
        let limited = self.start(cx)?;
        run_within!(next, task, limited, self.grace.is_some()).map(drop)
    }
}

impl Default for Timeout {
    fn default() -> Self {
        Self::secs(3)
    }
}
