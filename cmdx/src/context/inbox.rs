//! How the futures that cancel a run learn of a deadline that was set while they were being polled.
//!
//! They cannot see the context, and a run with no deadline has no [`Progress`] to share with them,
//! because making one would allocate. So the future around a whole run opens an inbox for the length
//! of each poll, and takes what [`post`] left there. A nested run's inbox hides its parent's.

use std::cell::Cell;
use std::mem::{self, ManuallyDrop};
use std::sync::Arc;

use super::progress::Progress;
use crate::support::cold_option::drop_cold;

/// An inbox is empty outside a poll, so the thread needs no destructor for it.
type Content = ManuallyDrop<Option<Arc<Progress>>>;

const fn empty() -> Content {
    ManuallyDrop::new(None)
}

thread_local! {
    static INNERMOST: Cell<Content> = const { Cell::new(empty()) };
}

/// The inbox of the run that is being polled. It closes when it is dropped, after a panic too.
pub(super) struct Inbox {
    /// The content of the inbox that this one hides.
    hidden: Content,
}

impl Inbox {
    #[inline]
    pub(super) fn open() -> Self {
        Self {
            hidden: INNERMOST.replace(empty()),
        }
    }
}

impl Drop for Inbox {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn drop(&mut self) {
        let own = INNERMOST.replace(mem::replace(&mut self.hidden, empty()));
        if let Some(progress) = ManuallyDrop::into_inner(own) {
            drop_cold(progress);
        }
    }
}

/// Leaves the run's progress in the open inbox.
pub(super) fn post(progress: Arc<Progress>) {
    let posted = ManuallyDrop::new(Some(progress));
    drop(ManuallyDrop::into_inner(INNERMOST.replace(posted)));
}

/// What has been posted to the open inbox.
#[inline]
pub(super) fn read() -> Option<Arc<Progress>> {
    let content = INNERMOST.replace(empty());
    let progress = Option::clone(&content);
    INNERMOST.set(content);
    progress
}
