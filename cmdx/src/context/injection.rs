//! The points at which [`testing`](crate::testing) can fail a run.

use std::fmt;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use super::RunContext;
use crate::ending::cause::Cause;
use crate::ending::flow::signal::Signal;
use crate::{Flow, Halt, Status};

/// The failures of one round of a test.
#[derive(Debug, Default)]
pub(crate) struct Injector {
    /// Whether the end of each attempt at a retried `work` is a point too.
    pub(crate) fails_attempts: bool,
    pub(crate) points: Countdown,
    pub(crate) undos: Countdown,
    /// Whether the point that failed was an attempt, which is then retried.
    pub(crate) was_attempt: OnceLock<()>,
}

/// Picks one of a series of places.
#[derive(Debug, Default)]
pub(crate) struct Countdown {
    /// How many places come before the one to pick; `None` picks none.
    pub(crate) target: Option<usize>,
    pub(crate) passed: AtomicUsize,
    /// The place that it picked, in words.
    pub(crate) place: OnceLock<String>,
}

impl Countdown {
    #[cold]
    fn picks(&self, place: &dyn fmt::Display) -> Option<&str> {
        let is_target = Some(self.passed.fetch_add(1, Relaxed)) == self.target;
        is_target.then(|| &**self.place.get_or_init(|| place.to_string()))
    }
}

impl Injector {
    /// Passes a point at which a test may fail the run.
    fn check(&self, place: &dyn fmt::Display) -> Flow {
        self.points
            .picks(place)
            .map_or(Ok(()), |place| Err(failure(place)))
    }

    /// Passes the end of an attempt at a `work` that has a retry policy, which a test may discard.
    pub(crate) fn check_attempt(&self, number: u32, task: &str) -> Flow {
        if !self.fails_attempts {
            return Ok(());
        }
        self.check(&format_args!("in attempt {number} of {task}"))
            .inspect_err(|_| _ = self.was_attempt.set(()))
    }

    /// Passes the start of an undo action, which a test may fail in place of running it.
    pub(super) fn check_undo(&self, name: &dyn fmt::Display) -> Result<(), Cause> {
        let failed = self.undos.picks(name);
        failed.map_or(Ok(()), |name| {
            Err(Cause::new(format!("a failure was injected in {name}")))
        })
    }
}

impl RunContext {
    pub(crate) fn set_injector(&mut self, injector: Arc<Injector>) {
        self.scope_mut().injector = Some(injector);
    }

    #[inline]
    pub(crate) fn injector(&self) -> Option<&Injector> {
        self.scope.as_ref()?.injector.as_deref()
    }

    /// Passes a point at which a test may fail the run.
    #[inline]
    pub(crate) fn check_injected_failure(&self, place: impl fmt::Display) -> Flow {
        self.injector()
            .map_or(Ok(()), |injector| injector.check(&place))
    }
}

/// The failure has no cause, so that it opens no circuit for later rounds.
#[cold]
fn failure(place: &str) -> Halt {
    let failure =
        Signal::new(Status::Failed).reason(format_args!("a failure was injected {place}"));
    failure.with("code", "injected").halt()
}
