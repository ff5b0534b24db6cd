//! Tells a run's watchers of a deadline that was set while they were being polled.
//!
//! They cannot see the context, so the news waits on the thread until they return pending. Only the
//! outermost lasts as long as the run, so it takes the news and keeps the alarm.

use std::cell::{Cell, RefCell};
use std::sync::Weak;
use std::time::Instant;

use super::cancel::Progress;

#[derive(Clone)]
pub(super) struct Announcement {
    /// The context's address.
    pub(super) context: usize,
    /// `None` once the deadline has ended with the limit that it was set under.
    pub(super) at: Option<Instant>,
    pub(super) progress: Weak<Progress>,
}

thread_local! {
    static IS_ANY: Cell<bool> = const { Cell::new(false) };
    static ALL: RefCell<Vec<Announcement>> = const { RefCell::new(Vec::new()) };
}

impl Announcement {
    /// Whether this thread has one, for any run.
    #[inline]
    pub(super) fn is_any() -> bool {
        IS_ANY.get()
    }

    /// Replaces the context's last one.
    pub(super) fn make(self) {
        Self::take(self.context);
        IS_ANY.set(ALL.try_with(|all| all.borrow_mut().push(self)).is_ok());
    }

    /// This context's, which stays for the watchers further out.
    pub(super) fn read(context: usize) -> Option<Self> {
        let is_own = |one: &&Self| one.context == context && one.is_live();
        let own = ALL.try_with(|all| all.borrow().iter().find(is_own).cloned());
        own.ok().flatten()
    }

    fn is_live(&self) -> bool {
        self.progress.strong_count() > 0
    }

    /// Takes out this context's, and those of runs that have ended.
    pub(super) fn take(context: usize) -> Option<Self> {
        let taken = ALL.try_with(|all| {
            let mut all = all.borrow_mut();
            all.retain(Self::is_live);
            let own = all.iter().position(|one| one.context == context);
            let own = own.map(|index| all.swap_remove(index));
            IS_ANY.set(!all.is_empty());
            own
        });
        taken.ok().flatten()
    }
}
