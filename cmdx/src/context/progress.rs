//! What an async run shares with the futures that cancel it at its deadline.
//!
//! Those futures cannot see the context, because the code that they wrap has it borrowed. So the
//! context owns a [`Progress`] for the length of the run, and each of them has a handle to that.

use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use futures_util::task::AtomicWaker;

use super::RunContext;
use crate::support::cold_option::{ColdOption, Dispose};
use crate::support::pool::Pool;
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
    /// Whether the run has ever had a deadline. Until it has, no other field is used.
    pub(super) is_timed: AtomicBool,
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
    /// Whether code at this stage is to be cancelled now.
    pub(super) fn cancels(&self, stage: Stage) -> bool {
        self.is_late.load(Relaxed)
            && self.cancel_guards.load(Relaxed) == 0
            && self.stage.load(Relaxed) == stage as u8
    }

    /// The deadline for the alarm around the whole run, if it has changed since the last call.
    pub(super) fn new_deadline(&self) -> Option<Option<Instant>> {
        let is_new = self.is_deadline_new.swap(false, Relaxed);
        is_new.then(|| *lock(&self.deadline))
    }
}

thread_local! {
    static POOL: Pool<Arc<Progress>> = const { Pool::new() };
}

/// Puts a run's progress back in the thread's pool.
pub(super) struct Pooled;

impl Dispose<Arc<Progress>> for Pooled {
    #[inline]
    fn dispose(mut progress: Arc<Progress>) {
        let Some(unshared) = Arc::get_mut(&mut progress) else {
            return;
        };
        if *unshared.is_timed.get_mut() {
            *unshared = Progress::default();
        }
        let _ = POOL.try_with(|pool| pool.keep(progress));
    }
}

/// Keeps a run from being cancelled, while it waits for something that ends by itself.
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
    /// A handle to this run's progress, which is taken from the pool on the first call.
    #[inline]
    pub(super) fn share_progress(&mut self) -> Arc<Progress> {
        let unused = || POOL.try_with(Pool::take).ok().flatten().unwrap_or_default();
        Arc::clone(self.progress.get_or_insert_with(unused))
    }

    /// The progress of an async run that has had a deadline.
    #[inline]
    fn timed_progress(&self) -> Option<&Arc<Progress>> {
        let progress = self.progress.as_ref();
        progress.filter(|progress| progress.is_timed.load(Relaxed))
    }

    /// Starts to keep the progress up to date, since the run now has a deadline.
    #[inline]
    pub(super) fn start_timing(&self) {
        if let Some(progress) = &*self.progress {
            progress.is_timed.store(true, Relaxed);
            self.show_stage();
        }
    }

    /// Publishes the run's stage. Every change of phase calls this.
    #[inline]
    pub(super) fn show_stage(&self) {
        if let Some(progress) = self.timed_progress() {
            progress.stage.store(self.stage() as u8, Relaxed);
        }
    }

    /// Publishes a deadline that has no alarm of its own, as those of `Timeout` have.
    #[inline(never)]
    pub(super) fn show_deadline(&self) {
        self.start_timing();
        if let Some(progress) = &*self.progress {
            *lock(&progress.deadline) = self.deadline();
            progress.has_deadline.store(true, Relaxed);
            progress.is_deadline_new.store(true, Relaxed);
        }
    }

    /// Publishes that a limit has ended or an attempt has begun, so the run may be in time again.
    #[inline]
    pub(super) fn show_new_limits(&self) {
        if let Some(progress) = self.timed_progress() {
            progress.is_late.store(false, Relaxed);
            if progress.has_deadline.load(Relaxed) {
                self.show_deadline();
            }
        }
    }

    /// If the deadline has passed, has the run's next wait cancelled, and says so.
    pub(super) fn show_lateness(&self) -> bool {
        let late = self.timed_progress().filter(|_| self.is_late());
        late.map(|progress| progress.is_late.store(true, Relaxed))
            .is_some()
    }

    #[inline]
    pub(crate) fn cancel_guard(&self) -> CancelGuard {
        let progress = self.timed_progress().cloned();
        CancelGuard(ColdOption::new(progress.inspect(|progress| {
            progress.cancel_guards.fetch_add(1, Relaxed);
        })))
    }
}
