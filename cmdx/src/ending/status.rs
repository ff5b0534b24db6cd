//! How a run ended.

use std::fmt;

/// The result of a settled run. It displays in lower case.
///
/// ```
/// use cmdx::{State, Status};
///
/// assert_eq!(Status::Skipped.to_string(), "skipped");
/// assert_eq!(Status::Skipped.state(), State::Interrupted);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[cfg_attr(feature = "serde", serde(rename_all = "lowercase"))]
#[non_exhaustive]
// A whole word, so that a `Flow<Status>` is two registers. As a byte it goes through memory between
// layers, and each load stalls.
#[repr(usize)]
pub enum Status {
    /// The work is done.
    Success,
    /// There was nothing to do.
    Skipped,
    /// The work could not be done.
    Failed,
}

impl Status {
    /// `success`, `skipped` or `failed`.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Success => "success",
            Self::Skipped => "skipped",
            Self::Failed => "failed",
        }
    }

    /// Complete for a success, else interrupted.
    #[inline]
    pub const fn state(self) -> State {
        match self {
            Self::Success => State::Complete,
            Self::Skipped | Self::Failed => State::Interrupted,
        }
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// Whether a run went to its end. It displays in lower case.
///
/// ```
/// assert_eq!(cmdx::Status::Success.state().to_string(), "complete");
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum State {
    /// It succeeded.
    Complete,
    /// It was skipped, or it failed.
    Interrupted,
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Complete => "complete",
            Self::Interrupted => "interrupted",
        })
    }
}
