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
    /// This is set as the run ends, to its cache entry if it has one.
    entry: OnceLock<Option<Vec<u8>>>,
}

impl SingleFlight {
    pub(super) fn entry(&self) -> Option<Option<Vec<u8>>> {
        self.entry.get().cloned()
    }
}

/// The run that does the work. If it ends with no entry, one of those waiting takes over.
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

    pub(super) fn finish(self, entry: &[u8]) {
        self.flight.entry.get_or_init(|| Some(entry.to_vec()));
    }
}

impl Drop for Leader {
    fn drop(&mut self) {
        lock(&FLIGHTS).remove(&self.key);
        self.flight.entry.get_or_init(|| None);
        self.flight.ended.notify(usize::MAX);
    }
}
