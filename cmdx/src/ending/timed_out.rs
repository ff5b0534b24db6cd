//! [`TimedOut`].

use std::fmt;
use std::time::Duration;

/// The cause of a run that passed its deadline.
///
/// ```
/// use cmdx::{TimedOut, prelude::*};
///
/// #[task]
/// struct Late;
///
/// #[task]
/// impl Late {
///     fn work(&mut self, cx: &mut RunContext) { cx.set_deadline(cmdx::now()) }
/// }
///
/// assert!(Late.execute()?.cause().unwrap().is::<TimedOut>());
/// # Ok::<(), cmdx::Error>(())
/// ```
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub struct TimedOut(pub(crate) Duration);

impl TimedOut {
    /// The time that the run was given.
    pub fn limit(&self) -> Duration {
        self.0
    }
}

impl fmt::Display for TimedOut {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let seconds = self.0.as_nanos() as f64 / 1e9;
        let plural = if self.0 == Duration::from_secs(1) {
            ""
        } else {
            "s"
        };
        write!(f, "Task timed out after {seconds} second{plural}")
    }
}
