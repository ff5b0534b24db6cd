//! Keys that one operation of this process holds at a time.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::time::Instant;

use event_listener::Event;
use uuid::Uuid;

use super::RunContext;
use crate::actions::Until;
use crate::support::clock;
use crate::support::waiting::{lock, wait_for, wait_for_async};
use futures_util::future::BoxFuture;

/// The keys that are held now. A key that is released leaves nothing behind.
static HELD: Mutex<BTreeMap<Key, (Operation, Weak<HeldKey>)>> = Mutex::new(BTreeMap::new());

/// Those who wait for a key listen to the event that its hash selects.
static RELEASED: [Event; 64] = [const { Event::new() }; 64];

/// What a layer takes for its run.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Key {
    /// The layer's name.
    pub(crate) layer: &'static str,
    /// An address that identifies where the key is stored, or zero for none.
    pub(crate) source: usize,
    pub(crate) scope: String,
    pub(crate) name: String,
}

impl Key {
    fn released(&self) -> &'static Event {
        let hash = BuildHasherDefault::<DefaultHasher>::new().hash_one(self);
        &RELEASED[hash as usize % RELEASED.len()]
    }
}

/// An outermost run, with its nested runs and its actions.
#[derive(Clone, Copy, PartialEq)]
struct Operation {
    chain: Uuid,
    /// Tells apart the operations that one caller's context has started, which share a chain.
    number: u64,
}

/// A number for an operation that shares its chain with others.
pub(super) fn next_operation() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Relaxed)
}

/// A key that an operation holds until the last handle on this is dropped.
pub struct HeldKey {
    key: Key,
    /// If the key is also held on a server, this future releases it there. So does its drop,
    /// but with no way to wait for that.
    pub(crate) remote: futures_util::lock::Mutex<Option<BoxFuture<'static, ()>>>,
}

impl HeldKey {
    fn take(key: &Key, operation: Operation) -> Option<Arc<Self>> {
        let mut all = lock(&HELD);
        if let Some((holder, held)) = all.get(key) {
            return (*holder == operation).then(|| held.upgrade()).flatten();
        }
        let held = Arc::new(Self {
            key: key.clone(),
            remote: Default::default(),
        });
        all.insert(key.clone(), (operation, Arc::downgrade(&held)));
        Some(held)
    }

    /// Lets go of this handle. If it was the last, and a server holds the key too, it gives the
    /// future that releases both.
    pub(super) fn release(self: Arc<Self>) -> Option<impl Future<Output = ()> + Send> {
        let mut held = Arc::into_inner(self)?;
        let remote = held.remote.get_mut().take()?;
        Some(async move {
            remote.await;
            drop(held);
        })
    }
}

impl Drop for HeldKey {
    fn drop(&mut self) {
        drop(self.remote.get_mut().take());
        lock(&HELD).remove(&self.key);
        self.key.released().notify(usize::MAX);
    }
}

impl Key {
    /// Takes the key for the operation of `cx`, which may have it already, and gives `None` if another
    /// still has it at `give_up`. Unless it `may_await`, it blocks and is then ready at once.
    pub(crate) async fn take(
        &self,
        cx: &mut RunContext,
        until: Until,
        give_up: Instant,
        may_await: bool,
    ) -> Option<Arc<HeldKey>> {
        let operation = Operation {
            chain: cx.chain_id(),
            number: cx.scope.as_ref().map_or(0, |scope| scope.operation),
        };
        let take = || HeldKey::take(self, operation);
        let held = match take() {
            Some(held) => held,
            None if give_up <= clock::now() => return None,
            None if may_await => wait_for_async(self.released(), give_up, take).await?,
            None => wait_for(self.released(), give_up, take)?,
        };
        cx.hold(Arc::clone(&held), until);
        Some(held)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_released_key_leaves_nothing_behind() {
        let operation = Operation {
            chain: Uuid::nil(),
            number: 0,
        };
        let key = |number: u32| Key {
            layer: "test",
            source: 0,
            scope: String::new(),
            name: number.to_string(),
        };
        let count = || lock(&HELD).keys().filter(|key| key.layer == "test").count();
        let held = Vec::from_iter((0..1000).map(|number| HeldKey::take(&key(number), operation)));
        assert_eq!(count(), 1000);
        drop(held);
        assert_eq!(count(), 0);
    }
}
