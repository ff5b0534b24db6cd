//! The places of a [`ConcurrencyLimit`](super::ConcurrencyLimit).

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use event_listener::Event;

use super::named::one_for_each_name;
use crate::RunContext;

/// What a run adds to the count while it has a place, but waits at a further layer with a lower limit.
/// If such runs counted against that limit, they would keep each other out.
const PARKED: u64 = 1 << 32;

/// The runs inside the limits of one name.
#[derive(Debug, Default)]
pub(super) struct Bulkhead {
    /// The low half counts the places that are taken, and the high half the parked runs among those.
    count: AtomicU64,
    freed: Event,
    /// Wakes the parked runs.
    thinned: Event,
}

one_for_each_name!(Bulkhead);

impl Bulkhead {
    fn new(_: &str) -> Self {
        Self::default()
    }

    fn id(&self) -> u64 {
        std::ptr::from_ref(self).addr() as u64
    }

    /// Changes the count, unless `change` gives nothing for it and the number of runs that are not parked.
    #[inline]
    fn update(&self, change: impl Fn(u64, u64) -> Option<u64>) -> bool {
        self.count
            .fetch_update(SeqCst, SeqCst, |count| {
                change(count, count % PARKED - count / PARKED)
            })
            .is_ok()
    }
}

#[derive(Clone, Copy)]
enum Hold {
    None,
    Own,
    /// An outer layer of the run has taken the place.
    Shared,
    Parked,
}

/// One layer's hold on its run's place, which ends when this is dropped.
pub(super) struct Place<'a> {
    pub(super) cx: &'a mut RunContext,
    bulkhead: &'static Bulkhead,
    hold: Hold,
}

impl<'a> Place<'a> {
    #[inline]
    pub(super) fn new(bulkhead: &'static Bulkhead, cx: &'a mut RunContext) -> Self {
        let hold = if cx.quotas().contains(&bulkhead.id()) {
            Hold::Shared
        } else {
            Hold::None
        };
        Self { cx, bulkhead, hold }
    }

    /// Gives `Some` if the run may go on, as one of at most `limit`.
    #[inline]
    pub(super) fn take(&mut self, limit: usize) -> Option<()> {
        let (bulkhead, limit) = (self.bulkhead, limit as u64);
        match self.hold {
            Hold::None
                if bulkhead.update(|count, _| (count % PARKED < limit).then_some(count + 1)) =>
            {
                self.cx.quotas().push(bulkhead.id());
                self.hold = Hold::Own;
            }
            Hold::Shared
                if bulkhead.update(|count, active| (active > limit).then_some(count + PARKED)) =>
            {
                self.hold = Hold::Parked;
                bulkhead.thinned.notify(usize::MAX);
            }
            Hold::Parked
                if bulkhead.update(|count, active| (active < limit).then(|| count - PARKED)) =>
            {
                self.hold = Hold::Shared
            }
            _ => {}
        }
        matches!(self.hold, Hold::Own | Hold::Shared).then_some(())
    }

    /// What to wait for before [`take`](Self::take) is tried again.
    pub(super) fn event(&self) -> &'static Event {
        match self.hold {
            Hold::Parked => &self.bulkhead.thinned,
            _ => &self.bulkhead.freed,
        }
    }
}

impl Drop for Place<'_> {
    #[inline]
    fn drop(&mut self) {
        let bulkhead = self.bulkhead;
        match self.hold {
            Hold::Own => {
                self.cx.quotas().retain(|&quota| quota != bulkhead.id());
                if bulkhead.count.fetch_sub(1, SeqCst) >= PARKED {
                    bulkhead.thinned.notify(usize::MAX);
                }
                bulkhead.freed.notify_additional(1);
            }
            Hold::Parked => _ = bulkhead.count.fetch_sub(PARKED, SeqCst),
            Hold::None | Hold::Shared => {}
        }
    }
}
