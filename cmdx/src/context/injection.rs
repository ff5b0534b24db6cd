//! Where [`testing`](crate::testing) can fail a run.

use std::fmt;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use super::RunContext;
use crate::ending::flow::signal::Signal;
use crate::{Flow, Status};

/// Fails one point of an operation: the one that has `target` points before it.
#[derive(Debug, Default)]
pub(crate) struct Injector {
    pub(crate) target: usize,
    pub(crate) passed: AtomicUsize,
    /// The point that it failed, in words.
    pub(crate) place: OnceLock<String>,
}

impl RunContext {
    pub(crate) fn set_injector(&mut self, injector: Arc<Injector>) {
        self.scope_mut().injector = Some(injector);
    }

    /// Passes a point at which a test may fail the run. The failure has no cause, so that it opens
    /// no circuit for later rounds.
    #[inline]
    pub(crate) fn pass_point(&self, place: impl fmt::Display) -> Flow {
        match self
            .scope
            .as_ref()
            .and_then(|scope| scope.injector.as_ref())
        {
            Some(injector) => injector.pass(&place),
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
}

impl Injector {
    #[cold]
    fn pass(&self, place: &dyn fmt::Display) -> Flow {
        if self.passed.fetch_add(1, Relaxed) != self.target {
            return Ok(());
        }
        let place = self.place.get_or_init(|| place.to_string());
        let failure =
            Signal::new(Status::Failed).reason(format_args!("a failure was injected {place}"));
        Err(failure.with("code", "injected").halt())
    }
}
