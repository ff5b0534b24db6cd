//! What an async run shares with the futures that cancel it at its deadline.
//!
//! Those futures cannot see the context, because the code that they wrap has it borrowed. So the
//! scope of every async run owns a [`Progress`], and each of them has a handle to that.

use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use futures_util::task::AtomicWaker;

use super::RunContext;
use crate::support::cold_option::ColdOption;
use crate::support::waiting::lock;

/// How far a run has come.
#[derive(Clone, Copy, PartialEq)]
pub enum Stage {
    BeforeWork,
    AtWork,
    CleaningUp,
}

/// The state of one async run, as far as its cancellation depends on it.
#[derive(Default)]
pub struct Progress {
    /// Whether the run has had a deadline of any kind. Until then nothing else here is read.
    is_timed: AtomicBool,
    pub(super) is_late: AtomicBool,
    stage: AtomicU8,
    /// How many [`CancelGuard`]s there are.
    cancel_guards: AtomicU32,
    /// Wakes the future around `work`, which a layer may poll with a waker of its own.
    pub(super) work: AtomicWaker,
    /// The deadline for the alarm around the whole run, which rings for those that no layer set.
    deadline: Mutex<Option<Instant>>,
    pub(super) has_deadline: AtomicBool,
    is_deadline_new: AtomicBool,
}

impl Progress {
    /// Whether the run has had a deadline.
    #[inline]
    pub(super) fn is_timed(&self) -> bool {
        self.is_timed.load(Relaxed)
    }

    /// Notes that the run has a deadline, so that its stage matters from now on.
    #[inline]
    pub(super) fn start_timing(&self, stage: Stage) {
        self.is_timed.store(true, Relaxed);
        self.set_stage(stage);
    }

    #[inline]
    pub(super) fn set_stage(&self, stage: Stage) {
        self.stage.store(stage as u8, Relaxed);
    }

    /// Whether code at this stage is to be cancelled now.
    pub(super) fn cancels(&self, stage: Stage) -> bool {
        self.is_late.load(Relaxed)
            && self.cancel_guards.load(Relaxed) == 0
            && self.stage.load(Relaxed) == stage as u8
    }

    fn set_deadline(&self, deadline: Option<Instant>) {
        *lock(&self.deadline) = deadline;
        self.has_deadline.store(true, Relaxed);
        self.is_deadline_new.store(true, Relaxed);
    }

    /// The deadline for the alarm around the whole run, if it has changed since the last call.
    pub(super) fn new_deadline(&self) -> Option<Option<Instant>> {
        let is_new = self.is_deadline_new.swap(false, Relaxed);
        is_new.then(|| *lock(&self.deadline))
    }
}

/// Keeps a run from being cancelled, while it waits for something that ends by itself.
#[derive(Default)]
pub(crate) struct CancelGuard(ColdOption<Arc<Progress>>);

impl Drop for CancelGuard {
    #[inline]
    fn drop(&mut self) {
        if let Some(progress) = &*self.0 {
            progress.cancel_guards.fetch_sub(1, Relaxed);
        }
    }
}

impl CancelGuard {
    #[inline]
    pub(crate) fn new(cx: &RunContext) -> Self {
        let progress = cx.progress().filter(|progress| progress.is_timed());
        Self(ColdOption::new(progress.cloned().inspect(|progress| {
            progress.cancel_guards.fetch_add(1, Relaxed);
        })))
    }
}

impl RunContext {
    /// The progress, which every async run has.
    #[inline]
    pub(super) fn progress(&self) -> Option<&Arc<Progress>> {
        self.scope.as_ref()?.progress.as_ref()
    }

    /// Publishes the run's stage. Every change of phase calls this.
    #[inline]
    pub(super) fn publish_stage(&self) {
        if let Some(progress) = self.progress() {
            progress.set_stage(self.stage());
        }
    }

    /// Publishes a deadline that, unlike that of a `Timeout`, has no alarm of its own.
    #[inline(never)]
    pub(super) fn publish_deadline(&self) {
        if let Some(progress) = self.progress() {
            progress.start_timing(self.stage());
            progress.set_deadline(self.deadline());
        }
    }

    /// Publishes that a limit has ended or an attempt has begun, so the run may be in time again.
    #[inline]
    pub(super) fn publish_new_limits(&self) {
        if let Some(progress) = self.progress() {
            progress.is_late.store(false, Relaxed);
            if progress.has_deadline.load(Relaxed) {
                self.publish_deadline();
            }
        }
    }

    /// If the deadline has passed, has the run's next wait cancelled, and says so.
    pub(super) fn publish_lateness(&self) -> bool {
        let late = self.progress().filter(|_| self.is_late());
        late.map(|progress| progress.is_late.store(true, Relaxed))
            .is_some()
    }
}
