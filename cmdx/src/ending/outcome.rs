//! A settled run, with its task.

use std::any::Any;
use std::fmt;
use std::ops::Deref;

use super::value::{Returned, Returns};
use crate::{Error, Report};

/// A run that succeeded, was skipped or failed. It dereferences to its [`Report`], which has
/// `status()`, `reason()`, `metadata()` and the rest.
///
/// ```
/// use cmdx::prelude::*;
///
/// #[task]
/// struct Double(u32);
///
/// #[task]
/// impl Double {
///     fn work(&mut self) -> Flow<u32> { Ok(self.0 * 2) }
/// }
///
/// let outcome = Double(21).execute()?;
/// assert!(outcome.is_success());
/// assert_eq!(outcome.value(), Some(&42));
/// assert_eq!(outcome.into_value()?, 42);
/// # Ok::<(), cmdx::Error>(())
/// ```
#[must_use = "the task may have failed: check the outcome, or call `execute_strict`"]
#[derive(Clone)]
pub struct Outcome<T> {
    pub(crate) task: T,
    pub(crate) report: Report,
    pub(crate) value: Returned,
}

impl<T> Outcome<T> {
    /// What `work` returned, or a layer set. A run that failed has none, and nor has one that a
    /// halt ended, unless it is `()`. Clones of the outcome share it.
    #[inline]
    pub fn value<V: Any>(&self) -> Option<&V>
    where
        T: Returns<V>,
    {
        self.value.get().filter(|_| self.is_ok())
    }

    /// Takes the [`value`](Self::value).
    ///
    /// # Errors
    /// [`Failed`](crate::ErrorKind::Failed) if the run failed, and
    /// [`NoValue`](crate::ErrorKind::NoValue) if it has no value or a clone still shares it.
    #[inline]
    pub fn into_value<V: Any + Send + Sync>(self) -> Result<V, Error>
    where
        T: Returns<V>,
    {
        let Self { report, value, .. } = self.strict()?;
        value
            .into_inner()
            .map_err(|why| Error::no_value(report, why))
    }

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

    /// Makes a failure an error, as `execute_strict` does. If you need nothing more of the outcome, write
    /// `_ = outcome.strict()?;`, or the compiler warns that it is unused.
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
