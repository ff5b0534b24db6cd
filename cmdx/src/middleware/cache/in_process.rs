//! Cache entries and their leases in this process.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock, Mutex, Weak};
use std::time::{Duration, Instant};

use crate::support::waiting::lock;

const MAX_BYTES: u64 = 64 << 20;

/// What moka spends on an entry besides its key and value, rounded up.
const OVERHEAD: usize = 400;

static MEMORY: LazyLock<moka::sync::Cache<String, Kept>> = LazyLock::new(|| {
    let weigh = |key: &String, kept: &Kept| {
        u32::try_from(key.capacity() + kept.bytes.len() + OVERHEAD).unwrap_or(u32::MAX)
    };
    moka::sync::Cache::builder()
        .max_capacity(MAX_BYTES)
        .weigher(weigh)
        // The default policy would guard expired entries that were once popular against new ones.
        .eviction_policy(moka::policy::EvictionPolicy::lru())
        .build()
});

#[derive(Clone)]
struct Kept {
    bytes: Box<[u8]>,
    /// On [`now`](crate::now)'s clock, which tests can pause and moka's own expiry cannot follow.
    until: Instant,
}

/// The lease on each key that is being computed. Entries change only under this lock.
static LEASES: Mutex<BTreeMap<String, Weak<Lease>>> = Mutex::new(BTreeMap::new());

/// The right to store a key's entry, which its runs share until it is forgotten.
pub(super) struct Lease(String);

pub(super) fn get(key: &str) -> Option<Vec<u8>> {
    let kept = MEMORY.get(key).filter(|kept| crate::now() < kept.until);
    kept.map(|kept| kept.bytes.into())
}

pub(super) fn lease(key: &str) -> Arc<Lease> {
    let mut leases = lock(&LEASES);
    leases.get(key).and_then(Weak::upgrade).unwrap_or_else(|| {
        let lease = Arc::new(Lease(key.to_owned()));
        leases.insert(key.to_owned(), Arc::downgrade(&lease));
        lease
    })
}

pub(super) fn remove(key: &str) {
    let mut leases = lock(&LEASES);
    leases.remove(key);
    MEMORY.invalidate(key);
}

impl Lease {
    fn is_in(&self, leases: &BTreeMap<String, Weak<Self>>) -> bool {
        leases
            .get(&self.0)
            .is_some_and(|lease| std::ptr::eq(lease.as_ptr(), self))
    }

    /// Stores the entry, unless the key has been forgotten since the lease was taken.
    pub(super) fn set(&self, bytes: &[u8], ttl: Duration) {
        let leases = lock(&LEASES);
        if self.is_in(&leases) {
            let (bytes, until) = (bytes.into(), crate::now() + ttl);
            MEMORY.insert(self.0.clone(), Kept { bytes, until });
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let mut leases = lock(&LEASES);
        if self.is_in(&leases) {
            leases.remove(&self.0);
        }
    }
}
