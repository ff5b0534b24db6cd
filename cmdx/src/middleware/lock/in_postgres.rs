//! A [`Lock`] across processes. The number of its advisory lock is in `docs/formats.md`.

use std::sync::Arc;
use std::time::{Duration, Instant};

use sha2::{Digest, Sha256};
use sqlx::PgPool;

use super::Lock;
use crate::db::driver::Driver;
use crate::db::drivers::postgres::lock::AdvisoryLock;
use crate::db::pooled::patience::within;
use crate::db::pooled::pool::refusal;
use crate::middleware::internals::{HeldKey, Key};
use crate::support::backoff::{doubled, spread};
use crate::support::clock;
use crate::{Flow, RunContext};

const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

/// Even a run that does not wait for its key must ask the server. It has this long for a connection to come back to
/// a pool that is used up, and this long otherwise.
const LEAST_WAITS: (Duration, Duration) = (Duration::from_millis(250), Duration::from_secs(2));

impl Lock {
    /// Holds the key across all processes that use this database, for async tasks. Needs the
    /// `postgres` feature.
    ///
    /// It is a transaction-level advisory lock, in a transaction of its own, so it works behind
    /// PgBouncer and the server frees it if the process dies or loses that connection. Each held key
    /// takes one connection of `pool`, so give the locks a pool of their own: runs that hold every
    /// connection of a shared one could not begin their transactions.
    ///
    /// A run that has lost that connection raises an error in place of committing or succeeding. One that gets no
    /// connection within its [`wait`](Self::wait) fails with `code: "overloaded"`.
    pub fn postgres(mut self, pool: impl std::borrow::Borrow<PgPool>) -> Self {
        let pool = pool.borrow().clone();
        self.key.source = pool.address();
        self.pool = Some(pool);
        self
    }
}

/// Takes the advisory lock for a key that is held within the process, unless the operation already
/// has it, and gives `None` if another process still has it at `give_up`.
///
/// It asks again and again, since a statement that waits would hold a connection meanwhile, and
/// would go on waiting after its run was dropped.
pub(super) async fn take(
    cx: &mut RunContext,
    held: &HeldKey,
    key: &Key,
    pool: &PgPool,
    give_up: Instant,
) -> Flow<Option<Arc<AdvisoryLock>>> {
    let (mut release, mut tries, id) = (
        held.remote.lock().await,
        0,
        (cx.holder(), key.source, number(key)),
    );
    while release.is_none() {
        let is_used_up =
            pool.num_idle() == 0 && pool.size() >= pool.options().get_max_connections();
        let least = if is_used_up {
            LEAST_WAITS.0
        } else {
            LEAST_WAITS.1
        };
        let limit = clock::until(give_up.max(cx.times().end_of_wait(least)));
        let taken = within(limit, AdvisoryLock::try_take(pool, id)).await;
        if let Some(lock) =
            taken.map_err(|error| cx.check_deadline().err().unwrap_or_else(|| refusal(error)))?
        {
            *release = Some(Box::pin(lock.release()));
        } else if clock::now() < give_up {
            let pause = spread(doubled(FIRST_PAUSE, tries).min(LONGEST_PAUSE));
            clock::sleep(pause.min(clock::until(give_up))).await;
            tries += 1;
        } else {
            return Ok(None);
        }
    }
    Ok(AdvisoryLock::find(id))
}

fn number(key: &Key) -> i64 {
    let digest = Sha256::digest(format!(
        "cmdx:lock:1:{}:{}:{}",
        key.scope.len(),
        key.scope,
        key.name
    ));
    i64::from_be_bytes(std::array::from_fn(|index| digest[index]))
}
