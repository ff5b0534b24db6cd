//! The order in which the transactions of one pool get a database's only write lock.
//!
//! SQLite's own wait is a sleep and another try, so a writer can be passed over until it times out.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, Weak};

use sqlx::{Database, Pool};
use tokio::sync::{Mutex as Queue, OwnedMutexGuard};

use crate::support::waiting::lock;

/// The queue of each pool that has a writer, by [`address_of`].
static QUEUES: Mutex<BTreeMap<usize, Weak<Queue<()>>>> = Mutex::new(BTreeMap::new());

/// The next writer begins once this is dropped.
pub(crate) type Turn = OwnedMutexGuard<()>;

/// An address that identifies a pool: all its clones have the same options, and no other pool has.
pub(super) fn address_of<DB: Database>(pool: &Pool<DB>) -> usize {
    std::ptr::from_ref(pool.options()).addr()
}

/// Waits, with no connection, for as long as the pool lets anyone wait for one.
pub(crate) async fn take_turn<DB: Database>(pool: &Pool<DB>) -> sqlx::Result<Turn> {
    let turn = queue_of(address_of(pool)).lock_owned();
    let turn = tokio::time::timeout(pool.options().get_acquire_timeout(), turn);
    turn.await.or(Err(sqlx::Error::PoolTimedOut))
}

fn queue_of(source: usize) -> Arc<Queue<()>> {
    let mut queues = lock(&QUEUES);
    queues
        .get(&source)
        .and_then(Weak::upgrade)
        .unwrap_or_else(|| {
            let queue = Arc::default();
            queues.retain(|_, other| other.strong_count() > 0);
            queues.insert(source, Arc::downgrade(&queue));
            queue
        })
}
