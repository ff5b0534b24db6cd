//! A run's ids, which cost nothing until they are read.

use std::cell::Cell;
use std::mem;
use std::sync::atomic::{Ordering::Acquire, fence};
use std::sync::{Arc, OnceLock};

use once_cell::race::OnceBox;
use serde_json::{Map, Value};
use uuid::Uuid;

use super::Details;
use crate::support::cold_option::drop_cold;

pub(crate) struct Ids {
    read: OnceBox<Read>,
    /// The chain, once a nested run shares it. Sharing it so needs no [`Read`] to be allocated.
    chain: Option<Arc<Chain>>,
}

thread_local! {
    /// A chain that ended before anyone read its id, which the thread's next run can reuse.
    static UNUSED: Cell<Option<Arc<Chain>>> = const { Cell::new(None) };
}

/// Ids that are generated when first read.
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
    #[inline]
    fn unused() -> Arc<Self> {
        let kept = UNUSED.try_with(Cell::take).ok().flatten();
        kept.unwrap_or_default()
    }

    /// Keeps the last handle for the thread's next chain, if nobody has read its id.
    #[inline(never)]
    fn retire(last: Arc<Self>) {
        // As in the drop of an `Arc`, this fence shows what the other handles did before they
        // ended.
        fence(Acquire);
        if last.id.get().is_some() {
            return drop_cold(last);
        }
        if let Ok(Some(earlier)) = UNUSED.try_with(|unused| unused.replace(Some(last))) {
            drop_cold(earlier);
        }
    }

    pub(super) fn id(&self) -> Uuid {
        *self.id.get_or_init(Uuid::now_v7)
    }

    /// The id as text, and a metadata map that holds only that text as `correlation_id`.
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
            read: OnceBox::new(),
            chain,
        }
    }

    /// Drops these ids and a report's details, with one test and one call. That is small enough to
    /// be inlined, so a plain outcome stays in registers.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn release_with(&mut self, details: &mut Option<Box<Details>>) {
        if self.read.get().is_some() | self.chain.is_some() | details.is_some() {
            release(self.chain.take(), mem::take(&mut self.read), details.take());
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
        ids.set_task(task);
        ids
    }

    /// Shares the chain with the new ids of a nested run.
    #[inline]
    pub(super) fn adopt(&mut self, child: &mut Self) {
        // An assignment would call the drop of a `None`.
        mem::forget(child.chain.replace(self.share_chain()));
    }

    #[inline]
    pub(super) fn share_chain(&mut self) -> Arc<Chain> {
        Arc::clone(self.chain.get_or_insert_with(|| first_share(&self.read)))
    }

    pub(super) fn known_task(&self) -> Option<Uuid> {
        self.read.get()?.task.get().copied()
    }

    /// Sets the task id, unless it has been read.
    pub(super) fn set_task(&self, task: Uuid) {
        self.read().task.get_or_init(|| task);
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

#[inline(never)]
fn release(chain: Option<Arc<Chain>>, read: OnceBox<Read>, details: Option<Box<Details>>) {
    if read.get().is_some() | details.is_some() {
        return drop_all(chain, read, details);
    }
    mem::forget((read, details));
    match chain {
        Some(last) if Arc::strong_count(&last) == 1 => Chain::retire(last),
        shared => drop(shared),
    }
}

#[inline(never)]
fn drop_all(_: Option<Arc<Chain>>, _: OnceBox<Read>, _: Option<Box<Details>>) {}

#[inline(never)]
fn first_share(read: &OnceBox<Read>) -> Arc<Chain> {
    let made = read.get().and_then(|read| read.chain.get().cloned());
    made.unwrap_or_else(Chain::unused)
}

/// A clone generates the task id first, or the two copies would each generate their own.
impl Clone for Ids {
    fn clone(&self) -> Self {
        Self::of(self.task(), Arc::clone(self.chain()))
    }
}
