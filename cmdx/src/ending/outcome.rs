//! A settled run, with its task.

use std::fmt;
use std::ops::Deref;

use crate::{Error, Report};

/// A run that succeeded, was skipped or failed. It dereferences to its [`Report`], which has
/// `status()`, `reason()`, `metadata()` and the rest.
///
/// ```
/// use cmdx::prelude::*;
///
/// #[task]
/// struct Double { n: u32, #[output] result: Option<u32> }
///
/// #[task]
/// impl Double {
///     fn work(&mut self) { self.result = Some(self.n * 2) }
/// }
///
/// let outcome = Double { n: 21, result: None }.execute()?;
/// assert!(outcome.is_success());
/// assert_eq!(outcome.into_task().result, Some(42));
/// # Ok::<(), cmdx::Error>(())
/// ```
#[must_use = "the task may have failed: check the outcome, or call `execute_strict`"]
#[derive(Clone)]
pub struct Outcome<T> {
    pub(crate) task: T,
    pub(crate) report: Report,
}

impl<T> Outcome<T> {
    /// The task, with its outputs.
    pub fn task(&self) -> &T {
        &self.task
    }

    /// Takes the task.
    pub fn into_task(self) -> T {
        self.task
    }

    /// All but the task.
    pub fn report(&self) -> &Report {
        &self.report
    }

    /// Takes all but the task.
    pub fn into_report(self) -> Report {
        self.report
    }

    /// Takes the task and the report.
    pub fn into_parts(self) -> (T, Report) {
        (self.task, self.report)
    }

    /// Makes a failure an error, as `execute_strict` does.
    ///
    /// # Errors
    /// [`ErrorKind::Failed`](crate::ErrorKind::Failed), with the report, if the run failed.
    pub fn strict(self) -> Result<Self, Error> {
        if self.is_failed() {
            return Err(Error::failed(self.report));
        }
        Ok(self)
    }
}

impl<T> Deref for Outcome<T> {
    type Target = Report;

    fn deref(&self) -> &Report {
        &self.report
    }
}

impl<T> fmt::Display for Outcome<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.report.fmt(f)
    }
}

/// Leaves the task out: it need not be `Debug`, and its inputs may be secret.
impl<T> fmt::Debug for Outcome<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Outcome").field(&self.report).finish()
    }
}

/// Serializes as its report.
#[cfg(feature = "serde")]
impl<T> serde::Serialize for Outcome<T> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.report.serialize(serializer)
    }
}
