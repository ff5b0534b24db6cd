//! How the futures that cancel a run learn of a deadline that was set while they were being polled.
//!
//! They cannot see the context, and a run with no deadline has no [`Progress`] to share with them,
//! because making one would allocate. So the context [`post`]s its progress on a stack that the
//! thread keeps, and each such future reads what was posted during its own poll. The future around a
//! whole run then removes those posts, so that a parent never sees those of a nested run.

use std::cell::{Cell, RefCell};
use std::mem::{self, ManuallyDrop};
use std::sync::Arc;

use super::progress::Progress;

thread_local! {
    /// This holds no memory outside a poll. It has no destructor, so that a task can also run while
    /// its thread is ending.
    static POSTS: RefCell<ManuallyDrop<Vec<Arc<Progress>>>> =
        const { RefCell::new(ManuallyDrop::new(Vec::new())) };
    /// The length of `POSTS`, which every poll reads twice.
    static COUNT: Cell<usize> = const { Cell::new(0) };
}

/// The posts of one poll. If its future `is_outermost` in the run, they are removed when it closes,
/// and after a panic too.
pub(super) struct Inbox {
    earlier_posts: usize,
    is_outermost: bool,
}

impl Inbox {
    #[inline]
    pub(super) fn open(is_outermost: bool) -> Self {
        Self {
            earlier_posts: COUNT.get(),
            is_outermost,
        }
    }

    /// Ends the poll, and gives the run's progress if that was posted during it.
    #[inline]
    pub(super) fn close(self) -> Option<Arc<Progress>> {
        if COUNT.get() == self.earlier_posts {
            mem::forget(self);
            return None;
        }
        latest()
    }
}

impl Drop for Inbox {
    #[inline]
    fn drop(&mut self) {
        if self.is_outermost {
            truncate(self.earlier_posts);
        }
    }
}

/// Leaves the run's progress for the open inboxes.
pub(super) fn post(progress: Arc<Progress>) {
    with_posts(|posts| posts.push(progress));
}

#[cold]
fn latest() -> Option<Arc<Progress>> {
    with_posts(|posts| posts.last().cloned())
}

#[cold]
fn truncate(count: usize) {
    with_posts(|posts| posts.truncate(count));
}

fn with_posts<R>(change: impl FnOnce(&mut Vec<Arc<Progress>>) -> R) -> R {
    POSTS.with_borrow_mut(|posts| {
        let result = change(posts);
        COUNT.set(posts.len());
        if posts.is_empty() {
            **posts = Vec::new();
        }
        result
    })
}
