//! A few spare values for one thread, so that a run can reuse an earlier run's allocation.

use std::cell::{Cell, RefCell};

/// How many values a pool keeps.
const KEPT: usize = 8;

/// The spare values of one type. It is meant for a `thread_local!`.
pub(crate) struct Pool<V> {
    /// A thread that makes one run at a time needs only this one.
    last: Cell<Option<V>>,
    others: RefCell<Vec<V>>,
}

impl<V> Pool<V> {
    pub(crate) const fn new() -> Self {
        Self {
            last: Cell::new(None),
            others: RefCell::new(Vec::new()),
        }
    }

    #[inline]
    pub(crate) fn take(&self) -> Option<V> {
        self.last.take().or_else(|| self.others.borrow_mut().pop())
    }

    /// Keeps the value, unless the pool is full. Its drop must not use the pool.
    #[inline]
    pub(crate) fn keep(&self, value: V) {
        if let Some(earlier) = self.last.replace(Some(value)) {
            self.keep_another(earlier);
        }
    }

    #[inline(never)]
    fn keep_another(&self, value: V) {
        let mut others = self.others.borrow_mut();
        if others.len() + 1 < KEPT {
            others.push(value);
        }
    }
}
