//! What the built-ins share: checks on their settings, and what they put in the metadata.

use std::time::Duration;

/// A built-in middleware has a setting that cannot work. It is raised when a run reaches it.
///
/// ```
/// use cmdx::middleware::{InvalidSetting, Timeout};
/// use cmdx::prelude::*;
///
/// #[task]
/// struct Hurry;
///
/// #[task]
/// impl Hurry {
///     register!(middleware, Timeout::secs(0));
///     fn work(&mut self) {}
/// }
///
/// assert!(Hurry.execute().unwrap_err().downcast_ref::<InvalidSetting>().is_some());
/// ```
#[derive(Clone, Debug, thiserror::Error)]
#[error("its {setting} must be {rule}")]
pub struct InvalidSetting {
    setting: &'static str,
    rule: &'static str,
}

#[inline]
pub(super) fn require(
    holds: bool,
    setting: &'static str,
    rule: &'static str,
) -> Result<(), InvalidSetting> {
    if holds {
        Ok(())
    } else {
        Err(InvalidSetting { setting, rule })
    }
}

/// Redis counts in milliseconds, and an `Instant` may overflow on centuries.
#[inline]
pub(super) fn require_period(
    period: Duration,
    setting: &'static str,
) -> Result<(), InvalidSetting> {
    let range = Duration::from_millis(1)..=Duration::from_secs(10 * 365 * 24 * 60 * 60);
    require(
        range.contains(&period),
        setting,
        "from 1 ms to 10 years, and so not zero",
    )
}

/// Shows an error that a built-in goes on despite, in the run's metadata and in the log.
pub(super) fn note_swallowed(cx: &mut crate::RunContext, key: &str, error: &dyn std::fmt::Display) {
    let (task, error) = (cx.task_name(), error.to_string());
    crate::support::log::log!(WARN, "{task} goes on despite a {key}: {error:?}");
    cx.metadata_mut().insert(key.to_owned(), error.into());
}
