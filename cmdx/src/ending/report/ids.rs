//! A run's ids, which cost nothing until they are read.

use std::mem::ManuallyDrop;
use std::sync::{Arc, OnceLock};

use once_cell::race::OnceBox;
use uuid::Uuid;

/// Dropped by hand, for the same reason as [`Spare`](crate::support::spare::Spare).
pub(crate) struct Ids(ManuallyDrop<OnceBox<Lazy>>);

impl Drop for Ids {
    #[inline]
    fn drop(&mut self) {
        if self.0.get().is_some() {
            crate::support::spare::drop_apart(std::mem::take(&mut *self.0));
        }
    }
}

#[derive(Default)]
struct Lazy {
    task: OnceLock<Uuid>,
    chain: Arc<OnceLock<Uuid>>,
}

impl Ids {
    #[inline]
    pub(crate) const fn new() -> Self {
        Self(ManuallyDrop::new(OnceBox::new()))
    }

    #[cfg(feature = "serde")]
    pub(crate) fn known(task: Uuid, chain: Uuid) -> Self {
        Self::from_parts(task.into(), Arc::new(chain.into()))
    }

    /// The ids of a nested run.
    pub(crate) fn child(&self) -> Self {
        Self::from_parts(OnceLock::new(), Arc::clone(&self.lazy().chain))
    }

    pub(crate) fn task(&self) -> Uuid {
        *self.lazy().task.get_or_init(Uuid::now_v7)
    }

    pub(crate) fn chain(&self) -> Uuid {
        *self.lazy().chain.get_or_init(Uuid::now_v7)
    }

    fn from_parts(task: OnceLock<Uuid>, chain: Arc<OnceLock<Uuid>>) -> Self {
        Self(ManuallyDrop::new(OnceBox::with_value(Box::new(Lazy {
            task,
            chain,
        }))))
    }

    fn lazy(&self) -> &Lazy {
        self.0.get_or_init(Box::default)
    }
}

/// Makes the task id first, or the two copies would each make their own.
impl Clone for Ids {
    fn clone(&self) -> Self {
        Self::from_parts(self.task().into(), Arc::clone(&self.lazy().chain))
    }
}
