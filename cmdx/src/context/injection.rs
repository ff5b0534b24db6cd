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

impl RunContext {
    pub(crate) fn set_injector(&mut self, injector: Arc<Injector>) {
        self.scope_mut().injector = Some(injector);
    }

    #[inline]
    fn injector(&self) -> Option<&Injector> {
        self.scope.as_ref()?.injector.as_deref()
    }

    /// Passes a point at which a test may fail the run.
    #[inline]
    pub(crate) fn pass_point(&self, place: impl fmt::Display) -> Flow {
        match self
            .injector()
            .and_then(|injector| injector.points.picks(&place))
        {
            Some(place) => Err(failure(place)),
            None => Ok(()),
        }
    }

    /// Passes the point after this run's `work`.
    #[inline]
    pub(super) fn pass_work_point(&self) -> Flow {
        self.pass_point(fmt::from_fn(|f| {
            write!(f, "after the work of {}", self.task_name())
        }))
    }

    /// Passes the end of an attempt at a `work` that has a retry policy, which a test may discard.
    #[inline]
    pub(crate) fn pass_attempt_point(&self) -> Flow {
        let Some(injector) = self.injector().filter(|injector| injector.fails_attempts) else {
            return Ok(());
        };
        let place = format_args!("in attempt {} of {}", self.retries() + 1, self.task_name());
        self.pass_point(place)
            .inspect_err(|_| _ = injector.was_attempt.set(()))
    }

    /// Passes the start of an undo action, which a test may fail in place of running it.
    pub(super) fn pass_undo_point(&self, name: &dyn fmt::Display) -> Result<(), Cause> {
        match self
            .injector()
            .and_then(|injector| injector.undos.picks(name))
        {
            Some(name) => Err(Cause::new(format!("a failure was injected in {name}"))),
            None => Ok(()),
        }
    }
}

/// The failure has no cause, so that it opens no circuit for later rounds.
#[cold]
fn failure(place: &str) -> Halt {
    let failure =
        Signal::new(Status::Failed).reason(format_args!("a failure was injected {place}"));
    failure.with("code", "injected").halt()
}
