//! What an async run shares with the futures that cancel it at its deadline.
//!
//! Those futures cannot see the context, because the code that they wrap has it borrowed. So the
//! context owns a [`Progress`] from its first deadline on, and each of them has a handle to that.

use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use futures_util::task::AtomicWaker;

use super::{RunContext, inbox};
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
    /// Makes a scope's progress as new, or lets go of it if anything still has a handle.
    #[inline]
    pub(super) fn reset(progress: &mut Option<Arc<Self>>) {
        match progress.as_mut().map(Arc::get_mut) {
            Some(Some(unshared)) => *unshared = Self::default(),
            Some(None) => *progress = None,
            None => {}
        }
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

impl RunContext {
    /// A handle to this run's progress. A scope keeps its progress for the next run that uses it.
    #[inline]
    pub(super) fn share_progress(&mut self) -> Arc<Progress> {
        let progress = Arc::clone(self.scope_mut().progress.get_or_insert_default());
        progress.stage.store(self.stage() as u8, Relaxed);
        progress
    }

    /// The progress, which an async run has at least from its first deadline on.
    #[inline]
    pub(super) fn progress(&self) -> Option<&Arc<Progress>> {
        self.scope.as_ref()?.progress.as_ref()
    }

    /// Gives the deadline that an async run starts with to the alarm around the whole run.
    #[inline(never)]
    pub(super) fn show_first_deadline(&mut self) -> Arc<Progress> {
        let progress = self.share_progress();
        progress.set_deadline(self.deadline());
        progress
    }

    /// Publishes the run's stage. Every change of phase calls this.
    #[inline]
    pub(super) fn show_stage(&self) {
        if let Some(progress) = self.progress() {
            progress.stage.store(self.stage() as u8, Relaxed);
        }
    }

    /// Publishes a deadline that, unlike that of a `Timeout`, has no alarm of its own.
    #[inline(never)]
    pub(super) fn show_deadline(&mut self) {
        if !self.position.is_cancellable {
            return;
        }
        self.share_progress().set_deadline(self.deadline());
    }

    /// Hands a published deadline to the futures that are polling this run. A guard must never call
    /// this as it is dropped, because the open inbox may then be that of another run.
    pub(super) fn post_deadline(&self) {
        // A run that has a result may have left its inbox. If it starts again, it comes back here.
        if self.position.is_cancellable
            && let Some(progress) = self.progress()
            && progress.has_deadline.load(Relaxed)
            && self.stage() != Stage::CleaningUp
        {
            inbox::post(Arc::clone(progress));
        }
    }

    /// Publishes that a limit has ended or an attempt has begun, so the run may be in time again.
    #[inline]
    pub(super) fn show_new_limits(&mut self) {
        if let Some(progress) = self.progress() {
            progress.is_late.store(false, Relaxed);
            if progress.has_deadline.load(Relaxed) {
                self.show_deadline();
            }
        }
    }

    /// If the deadline has passed, has the run's next wait cancelled, and says so.
    pub(super) fn show_lateness(&self) -> bool {
        let late = self.progress().filter(|_| self.is_late());
        late.map(|progress| progress.is_late.store(true, Relaxed))
            .is_some()
    }

    #[inline]
    pub(crate) fn cancel_guard(&self) -> CancelGuard {
        let progress = self.progress().cloned();
        CancelGuard(ColdOption::new(progress.inspect(|progress| {
            progress.cancel_guards.fetch_add(1, Relaxed);
        })))
    }
}
