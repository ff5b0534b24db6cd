//! What a run's steps and actions leave in its report.

use std::error::Error as StdError;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::Report;
use crate::ending::cause::Cause;
use crate::support::one_line::one_line;

/// How many steps a report keeps, and how many failed ones, and how many names of undone actions.
pub(crate) const KEPT: usize = 1000;

/// An action, or other clean-up, that did not run to its end.
///
/// ```
/// use cmdx::prelude::*;
///
/// #[task]
/// struct Notify;
///
/// #[task]
/// impl Notify {
///     fn work(&mut self, cx: &mut RunContext) { cx.on_commit(|| Err::<(), _>("mail is down")) }
/// }
///
/// let outcome = Notify.execute()?;
/// assert!(outcome.is_success());
/// assert_eq!(outcome.unfinished()[0].error().to_string(), "mail is down");
/// assert!(!outcome.unfinished()[0].is_undo());
/// # Ok::<(), cmdx::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Unfinished {
    pub(crate) name: String,
    pub(crate) error: Cause,
    pub(crate) is_undo: bool,
    /// Whether it is a durable undo, which a worker will see to.
    pub(crate) is_durable: bool,
}

impl Unfinished {
    /// Whether it is an undo that nobody will finish, so that another attempt could do its effect twice.
    pub(crate) fn is_lost_undo(&self) -> bool {
        self.is_undo && !self.is_durable
    }

    /// A task's name, or where a closure or a future was registered.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Why it did not finish.
    pub fn error(&self) -> &(dyn StdError + Send + Sync + 'static) {
        &*self.error
    }

    /// Whether it was to take something back, so that an effect may remain.
    pub fn is_undo(&self) -> bool {
        self.is_undo
    }
}

impl fmt::Display for Unfinished {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.name, one_line(self.error()))
    }
}

#[derive(Clone, Default)]
pub(super) struct History {
    pub(super) steps: Vec<Report>,
    pub(super) failed_steps: usize,
    pub(super) undone: Vec<String>,
    pub(super) unfinished: Vec<Unfinished>,
    /// Set by a step's `rollback`, which may run long after this report was made.
    pub(super) rolled_back_later: Option<Arc<AtomicBool>>,
}

impl Report {
    /// The reports of its [steps](crate::RunContext::step), in declared order: the first 1,000,
    /// and the first 1,000 that failed. `{:#}` prints them as a tree.
    pub fn steps(&self) -> &[Report] {
        self.history().map_or(&[], |history| &history.steps)
    }

    /// The actions that failed, panicked, were cut short or could not safely start, nested runs'
    /// included.
    pub fn unfinished(&self) -> &[Unfinished] {
        self.history().map_or(&[], |history| &history.unfinished)
    }

    /// The names of the first 1,000 undo actions that this run ran to their end.
    pub(crate) fn undone(&self) -> &[String] {
        self.history().map_or(&[], |history| &history.undone)
    }

    pub(super) fn history(&self) -> Option<&History> {
        self.details.as_ref()?.history.as_deref()
    }

    fn history_mut(&mut self) -> &mut History {
        self.details_mut().history.get_or_insert_default()
    }

    pub(super) fn was_rolled_back_later(&self) -> bool {
        let flag = self
            .history()
            .and_then(|history| history.rolled_back_later.as_ref());
        flag.is_some_and(|flag| flag.load(Relaxed))
    }

    /// Has this step's report say that it was rolled back, once the flag is set.
    pub(crate) fn follow_rollback(&mut self, flag: Arc<AtomicBool>) {
        self.history_mut().rolled_back_later = Some(flag);
    }

    pub(crate) fn add_step(&mut self, step: Report) {
        let history = self.history_mut();
        history.failed_steps += usize::from(step.is_failed());
        if history.steps.len() < KEPT || step.is_failed() && history.failed_steps <= KEPT {
            history.steps.push(step);
        }
    }

    pub(crate) fn add_undone(&mut self, name: impl fmt::Display) {
        if self.undone().len() < KEPT {
            self.history_mut().undone.push(name.to_string());
        }
    }

    pub(crate) fn set_unfinished(&mut self, unfinished: &[Unfinished]) {
        if !unfinished.is_empty() {
            self.history_mut().unfinished = unfinished.to_vec();
        }
    }

    pub(crate) fn has_history(&self) -> bool {
        self.history().is_some()
    }

    /// Moves the steps and actions here from a later report of the same run.
    pub(crate) fn take_history(&mut self, later: &mut Self) {
        self.details_mut().history = later.details_mut().history.take();
    }
}
