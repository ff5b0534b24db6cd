//! [`Timeout`].

use std::time::Duration;

use super::setting::require;
use crate::prelude::*;

/// Fails a run that takes too long, with a reason such as "Task timed out after 5 seconds",
/// `code: "timeout"` and the cause [`TimedOut`](crate::TimedOut). The default is 3 seconds.
///
/// In an **async** task it cancels whatever is pending inside it, until `work` has ended.
/// `rollback` and the callbacks after `work` still run to their end.
///
/// In a **sync** task it **cannot interrupt** anything. It sets a deadline, which `work` can poll
/// with [`cx.check_deadline()?`](RunContext::check_deadline), and fails a run that ends late.
///
/// Retry delays stop at the deadline. Nested tasks inherit it, and the tightest one wins.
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
pub struct Timeout(Duration);

#[middleware(also_sync)]
impl Timeout {
    /// A limit, or the default for `None`.
    pub fn new(limit: impl Into<Option<Duration>>) -> Self {
        limit.into().map_or_else(Self::default, Self)
    }

    /// A limit in seconds.
    pub const fn secs(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }

    /// A limit in milliseconds.
    pub const fn millis(milliseconds: u64) -> Self {
        Self(Duration::from_millis(milliseconds))
    }

    async fn call_async<T: Task + Send>(
        &self,
        task: &mut T,
        cx: &mut RunContext,
        next: impl AsyncNext<T>,
    ) -> Flow {
        require(!self.0.is_zero(), "limit", "above zero")?;
        next.run_within(task, cx, self.0).await?;
        Ok(())
    }
}

impl Default for Timeout {
    fn default() -> Self {
        Self::secs(3)
    }
}
