//! Counts in this process, by the generic cell rate algorithm.
//!
//! A count is one moment: when its bucket will be full again. Once that has passed the key is spent,
//! and forgetting it loses nothing. The limiter crates hide that moment, and so can bound their
//! memory only by forgetting live keys too.

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, Hasher, RandomState};
use std::sync::{LazyLock, Mutex};
use std::time::{Duration, Instant};

use foldhash::quality::RandomState as Quick;

use super::Bucket;
use crate::support::waiting::lock;

const SHARDS: usize = 16;
/// A little over a share of 100,000, since keys do not spread evenly.
const KEYS_IN_A_SHARD: usize = 7000;

struct Count {
    full_at: Instant,
    last_use: u64,
}

#[derive(Default)]
struct Shard {
    /// The counts by a seeded hash of their keys, so that a long key takes no more room than a
    /// short one.
    counts: HashMap<u64, Count, BuildHasherDefault<Unchanged>>,
    uses: u64,
}

/// For keys that are already seeded hashes.
#[derive(Default)]
struct Unchanged(u64);

impl Hasher for Unchanged {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = bytes
            .iter()
            .fold(self.0, |hash, &byte| hash << 8 | u64::from(byte));
    }

    fn write_u64(&mut self, key: u64) {
        self.0 = key;
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

static COUNTS: LazyLock<(Quick, RandomState, [Mutex<Shard>; SHARDS])> =
    LazyLock::new(Default::default);

impl Shard {
    /// Forgets the spent keys and, if those are too few to be worth the sweep, the least used.
    #[cold]
    fn make_room(&mut self, now: Instant) {
        self.counts.retain(|_, count| count.full_at > now);
        if let Some(excess) = self
            .counts
            .len()
            .checked_sub(KEYS_IN_A_SHARD - KEYS_IN_A_SHARD / 16)
        {
            let mut uses: Vec<_> = self.counts.values().map(|count| count.last_use).collect();
            let oldest_kept = *uses.select_nth_unstable(excess).1;
            self.counts.retain(|_, count| count.last_use >= oldest_kept);
        }
    }
}

impl Bucket<'_> {
    /// The hash under which this bucket's count is kept.
    pub(super) fn digest(&self) -> u64 {
        let (quick, strong, _) = &*COUNTS;
        // A client may choose the key, so that needs a hash for which nobody can find collisions.
        match self.key {
            Some(_) => strong.hash_one(self),
            None => quick.hash_one(self),
        }
    }
}

/// Counts one run in the bucket with this digest, and gives the wait if it is over the limit.
pub(super) fn count(key: u64, limit: u32, period: Duration) -> Option<Duration> {
    let (.., shards) = &*COUNTS;
    let now = crate::now();
    // The shard comes from the middle bits, since the map uses the lowest and the highest.
    let mut shard = lock(&shards[(key >> 32) as usize % SHARDS]);
    if shard.counts.len() >= KEYS_IN_A_SHARD {
        shard.make_room(now);
    }
    shard.uses += 1;
    let last_use = shard.uses;
    let count = shard.counts.entry(key).or_insert(Count {
        full_at: now,
        last_use,
    });
    count.last_use = last_use;
    if count.full_at <= now {
        count.full_at = now + period;
        return None;
    }
    let most_debt = now + period * (limit - 1);
    if count.full_at <= most_debt {
        count.full_at += period;
        return None;
    }
    Some(count.full_at - most_debt)
}
