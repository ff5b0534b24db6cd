//! Lets concurrent misses of one key run the task once.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, OnceLock};

use event_listener::Event;

use crate::support::waiting::lock;

static FLIGHTS: Mutex<BTreeMap<String, Arc<SingleFlight>>> = Mutex::new(BTreeMap::new());

/// A run that others with the same key wait for.
#[derive(Default)]
pub(super) struct SingleFlight {
    pub(super) ended: Event,
    end: OnceLock<End>,
}

/// How a leader's run ended.
#[derive(Clone)]
pub(super) enum End {
    /// With no entry, all who waited run the task at once, since taking turns would add up its time.
    Finished(Option<Vec<u8>>),
    /// It was dropped or it panicked, and one of those who waited takes over.
    Abandoned,
}

impl SingleFlight {
    pub(super) fn end(&self) -> Option<End> {
        self.end.get().cloned()
    }
}

/// The run that does the work.
pub(super) struct Leader {
    key: String,
    flight: Arc<SingleFlight>,
}

impl Leader {
    /// Makes this run the leader for the key, or gives the run to wait for.
    pub(super) fn take(key: &str) -> Result<Self, Arc<SingleFlight>> {
        let mut flights = lock(&FLIGHTS);
        if let Some(flight) = flights.get(key) {
            return Err(Arc::clone(flight));
        }
        let flight = Arc::clone(flights.entry(key.to_owned()).or_default());
        Ok(Self {
            key: key.to_owned(),
            flight,
        })
    }

    pub(super) fn finish(self, entry: Option<Vec<u8>>) {
        self.flight.end.get_or_init(|| End::Finished(entry));
    }
}

impl Drop for Leader {
    fn drop(&mut self) {
        lock(&FLIGHTS).remove(&self.key);
        self.flight.end.get_or_init(|| End::Abandoned);
        self.flight.ended.notify(usize::MAX);
    }
}
