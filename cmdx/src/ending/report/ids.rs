//! A run's ids, which cost nothing until they are read.

use std::mem::ManuallyDrop;
use std::sync::{Arc, OnceLock};

use once_cell::race::OnceBox;
use serde_json::{Map, Value};
use uuid::Uuid;

use crate::support::spare::drop_apart;

/// Dropped by hand, for the same reason as [`Spare`](crate::support::spare::Spare).
pub(crate) struct Ids {
    read: ManuallyDrop<OnceBox<Read>>,
    /// Set once the chain is shared, which then needs no [`Read`].
    chain: ManuallyDrop<Option<Arc<Chain>>>,
}

impl Drop for Ids {
    #[inline]
    fn drop(&mut self) {
        if self.read.get().is_some() | self.chain.is_some() {
            drop_both(std::mem::take(&mut *self.read), self.chain.take());
        }
    }
}

/// As two arguments they stay in registers.
#[inline(never)]
fn drop_both(read: OnceBox<Read>, _chain: Option<Arc<Chain>>) {
    match read.get() {
        Some(_) => drop_apart(read),
        None => std::mem::forget(read),
    }
}

/// What a reader makes, who has only a `&Ids`.
#[derive(Default)]
struct Read {
    task: OnceLock<Uuid>,
    chain: OnceLock<Arc<Chain>>,
}

/// The id of a root run and all its nested runs, in each form that is asked for.
#[derive(Default)]
pub(crate) struct Chain {
    id: OnceLock<Uuid>,
    as_correlation: OnceBox<(String, Map<String, Value>)>,
}

impl Chain {
    pub(super) fn id(&self) -> Uuid {
        *self.id.get_or_init(Uuid::now_v7)
    }

    /// Its text, and the metadata that has only that.
    pub(super) fn as_correlation(&self) -> &(String, Map<String, Value>) {
        self.as_correlation.get_or_init(|| {
            let text = self.id().to_string();
            let metadata = Map::from_iter([("correlation_id".to_owned(), text.as_str().into())]);
            Box::new((text, metadata))
        })
    }
}

impl AsRef<str> for Chain {
    fn as_ref(&self) -> &str {
        &self.as_correlation().0
    }
}

impl Ids {
    #[inline]
    pub(crate) const fn new() -> Self {
        Self::in_chain(None)
    }

    #[inline]
    const fn in_chain(chain: Option<Arc<Chain>>) -> Self {
        Self {
            read: ManuallyDrop::new(OnceBox::new()),
            chain: ManuallyDrop::new(chain),
        }
    }

    #[cfg(feature = "serde")]
    pub(crate) fn known(task: Uuid, chain: Uuid) -> Self {
        Self::of(
            task,
            Arc::new(Chain {
                id: chain.into(),
                ..Chain::default()
            }),
        )
    }

    fn of(task: Uuid, chain: Arc<Chain>) -> Self {
        let ids = Self::in_chain(Some(chain));
        ids.read().task.get_or_init(|| task);
        ids
    }

    /// The ids of a nested run.
    #[inline]
    pub(crate) fn child(&mut self) -> Self {
        Self::in_chain(Some(self.share_chain()))
    }

    #[inline]
    pub(super) fn share_chain(&mut self) -> Arc<Chain> {
        let read = || self.read.get()?.chain.get().cloned();
        Arc::clone(self.chain.get_or_insert_with(|| read().unwrap_or_default()))
    }

    pub(crate) fn task(&self) -> Uuid {
        *self.read().task.get_or_init(Uuid::now_v7)
    }

    pub(super) fn chain(&self) -> &Arc<Chain> {
        let made = || self.read().chain.get_or_init(Arc::default);
        self.chain.as_ref().unwrap_or_else(made)
    }

    fn read(&self) -> &Read {
        self.read.get_or_init(Box::default)
    }
}

/// Makes the task id first, or the two copies would each make their own.
impl Clone for Ids {
    fn clone(&self) -> Self {
        Self::of(self.task(), Arc::clone(self.chain()))
    }
}
