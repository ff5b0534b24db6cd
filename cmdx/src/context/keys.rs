//! Keys that one holder in this process has at a time. A holder is an operation, or one of its concurrent runs.

use std::collections::BTreeMap;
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

static KEYS: Mutex<Keys> = Mutex::new(Keys {
    slots: BTreeMap::new(),
    undos: BTreeMap::new(),
});

struct Keys {
    /// The keys that are held or waited for. Any other leaves nothing behind.
    slots: BTreeMap<Place, Slot>,
    /// The key that each operation's undo is waiting for.
    undos: BTreeMap<Holder, Place>,
}

#[derive(Default)]
struct Slot {
    held: Option<(Holder, Weak<HeldKey>)>,
    /// Wakes one of those who wait. Each of them has a handle on it.
    released: Arc<Event>,
}

/// What a layer takes for its run.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Key {
    /// The layer's name.
    pub(crate) layer: &'static str,
    /// An address that identifies where the key is stored, or zero for none.
    pub(crate) source: usize,
    pub(crate) scope: String,
    pub(crate) name: String,
}

/// A key, and who competes for it: the runs of the fork at this address, or for zero all operations.
type Place = (Key, usize);

/// An outermost run with its nested runs and its actions, or else one run of a fork.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Holder {
    chain: Uuid,
    /// Tells apart the operations that one caller's context has started, which share a chain.
    number: u64,
}

/// A number for an operation that shares its chain with others.
pub(super) fn next_operation() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Relaxed)
}

/// A key that is held until the last handle on this is dropped.
pub struct HeldKey {
    place: Place,
    /// If the key is also held on a server, this future releases it there. So does its drop,
    /// but with no way to wait for that.
    pub(crate) remote: futures_util::lock::Mutex<Option<BoxFuture<'static, ()>>>,
}

impl Keys {
    fn take(&mut self, place: &Place, holder: Holder) -> Option<Arc<HeldKey>> {
        let slot = self.slots.entry(place.clone()).or_default();
        if let Some((other, held)) = &slot.held {
            return (*other == holder).then(|| held.upgrade()).flatten();
        }
        let held = Arc::new(HeldKey {
            place: place.clone(),
            remote: Default::default(),
        });
        slot.held = Some((holder, Arc::downgrade(&held)));
        Some(held)
    }

    /// Wakes a waiter if the key is free, or forgets the key if there is none.
    fn pass_on(&mut self, place: &Place) {
        match self.slots.get(place).filter(|slot| slot.held.is_none()) {
            Some(slot) if Arc::strong_count(&slot.released) == 1 => _ = self.slots.remove(place),
            Some(slot) => _ = slot.released.notify(1),
            None => {}
        }
    }

    /// Whether the key's holder is waiting, through the undos of any others, for a key of this holder's.
    fn is_deadlock(&self, place: &Place, holder: Holder) -> bool {
        let holder_of = |place| Some(self.slots.get(place)?.held.as_ref()?.0);
        let others =
            std::iter::successors(holder_of(place), |other| holder_of(self.undos.get(other)?));
        others
            .take(self.undos.len() + 1)
            .skip(1)
            .any(|other| other == holder)
    }
}

impl HeldKey {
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
        let mut keys = lock(&KEYS);
        if let Some(slot) = keys.slots.get_mut(&self.place) {
            slot.held = None;
        }
        keys.pass_on(&self.place);
    }
}

/// A holder that is waiting for a key.
struct Waiter<'a> {
    place: &'a Place,
    undo: Option<Holder>,
    released: Option<Arc<Event>>,
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        let mut keys = lock(&KEYS);
        self.released = None;
        self.undo.map(|holder| keys.undos.remove(&holder));
        keys.pass_on(self.place);
    }
}

/// How long a run waits for a key, and whether it may await meanwhile or has to block.
#[derive(Clone, Copy)]
struct Patience {
    give_up: Instant,
    may_await: bool,
    /// An undo waits so long that it must not join a circle of undos that wait for each other.
    is_undo: bool,
}

async fn take(place: Place, holder: Holder, patience: Patience) -> Option<Arc<HeldKey>> {
    let waiter = {
        let mut keys = lock(&KEYS);
        if let Some(held) = keys.take(&place, holder) {
            return Some(held);
        }
        if patience.give_up <= clock::now() || patience.is_undo && keys.is_deadlock(&place, holder)
        {
            return None;
        }
        let released = Some(Arc::clone(&keys.slots.get(&place)?.released));
        let undo = patience.is_undo.then_some(holder);
        keys.undos
            .extend(undo.map(|holder| (holder, place.clone())));
        Waiter {
            place: &place,
            undo,
            released,
        }
    };
    let (released, take) = (waiter.released.as_ref()?, || {
        lock(&KEYS).take(&place, holder)
    });
    match patience.may_await {
        true => wait_for_async(released, patience.give_up, take).await,
        false => wait_for(released, patience.give_up, take),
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
        let patience = Patience {
            give_up,
            may_await,
            is_undo: cx.is_undoing(),
        };
        let held = take((self.clone(), 0), cx.holder(), patience).await?;
        cx.hold(Arc::clone(&held), until);
        Some(held)
    }

    /// [`take`](Self::take) until the operation's end, which also keeps the operation's concurrent runs apart.
    /// Among those, each has the key until it has ended.
    pub(crate) async fn take_alone(
        &self,
        cx: &mut RunContext,
        give_up: Instant,
        may_await: bool,
    ) -> Option<Arc<HeldKey>> {
        let patience = Patience {
            give_up,
            may_await,
            is_undo: cx.is_undoing(),
        };
        // The innermost fork comes first, so that only one run of an operation waits for other operations.
        let (mut next, mut taken) = (cx.strand().cloned(), Vec::new());
        while let Some(strand) = next {
            let fork = Arc::as_ptr(&strand.fork).addr();
            let holder = Holder {
                chain: Uuid::from_u128(fork as u128),
                number: strand.index as u64,
            };
            let held = take((self.clone(), fork), holder, patience).await?;
            next = strand.fork.parent.clone();
            taken.push((strand, held));
        }
        let held = self.take(cx, Until::End, give_up, may_await).await?;
        for (strand, held) in taken {
            strand.keep(held);
        }
        Some(held)
    }
}

impl RunContext {
    /// The operation that this run is part of.
    pub(crate) fn holder(&self) -> Holder {
        Holder {
            chain: self.chain_id(),
            number: self.scope.as_ref().map_or(0, |scope| scope.operation),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_released_key_leaves_nothing_behind() {
        let holder = |number| Holder {
            chain: Uuid::nil(),
            number,
        };
        let place = |number: u32| {
            let (scope, name) = (String::new(), number.to_string());
            (
                Key {
                    layer: "test",
                    source: 0,
                    scope,
                    name,
                },
                0,
            )
        };
        let patience = Patience {
            give_up: clock::now() + std::time::Duration::from_millis(20),
            may_await: false,
            is_undo: true,
        };
        let take = |number, by| pollster::block_on(take(place(number), holder(by), patience));
        let count = || {
            lock(&KEYS)
                .slots
                .keys()
                .filter(|(key, _)| key.layer == "test")
                .count()
        };
        let held = Vec::from_iter((0..1000).map(|number| take(number, 0)));
        assert!(take(7, 1).is_none());
        assert_eq!(count(), 1000);
        drop(held);
        assert_eq!(count(), 0);
    }
}
