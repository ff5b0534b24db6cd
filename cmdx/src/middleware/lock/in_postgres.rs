//! A [`Lock`] across processes. The number of its advisory lock is in `docs/formats.md`.

use std::time::{Duration, Instant};

use sha2::{Digest, Sha256};
use sqlx::{AssertSqlSafe, Executor, PgPool, Postgres, Row};

use super::Lock;
use crate::db::driver::Driver;
use crate::db::pooled::close_on_drop::CloseOnDrop;
use crate::middleware::internals::{HeldKey, Key};
use crate::support::backoff::{doubled, spread};
use crate::support::clock;

const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

impl Lock {
    /// Holds the key across all processes that use this database, for async tasks. Needs the
    /// `postgres` feature.
    ///
    /// It is a transaction-level advisory lock, in a transaction of its own, so it works behind
    /// PgBouncer and the server frees it if the process dies or loses that connection. Each held key
    /// takes one connection of `pool`, so give the locks a pool of their own: runs that hold every
    /// connection of a shared one could not begin their transactions.
    pub fn postgres(mut self, pool: impl std::borrow::Borrow<PgPool>) -> Self {
        let pool = pool.borrow().clone();
        self.key.source = pool.address();
        self.pool = Some(pool);
        self
    }
}

/// Takes the advisory lock for a key that is held within the process, unless the operation already
/// has it, and says whether it has it by `give_up`.
///
/// It asks again and again, since a statement that waits would hold a connection meanwhile, and
/// would go on waiting after its run was dropped.
pub(super) async fn take(
    held: &HeldKey,
    key: &Key,
    pool: &PgPool,
    give_up: Instant,
) -> sqlx::Result<bool> {
    let (mut release, mut tries) = (held.remote.lock().await, 0);
    while release.is_none() {
        if let Some(connection) = try_lock(number(key), pool).await? {
            *release = Some(Box::pin(unlock(connection)));
        } else if clock::now() < give_up {
            let pause = spread(doubled(FIRST_PAUSE, tries).min(LONGEST_PAUSE));
            clock::sleep(pause.min(clock::until(give_up))).await;
            tries += 1;
        } else {
            return Ok(false);
        }
    }
    Ok(true)
}

async fn try_lock(number: i64, pool: &PgPool) -> sqlx::Result<Option<CloseOnDrop<Postgres>>> {
    let mut held = CloseOnDrop::new(pool.acquire().await?);
    // A server that ends idle transactions would free the lock in the middle of a run.
    let sql = format!(
        "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL idle_in_transaction_session_timeout = 0; \
         SELECT pg_try_advisory_xact_lock('{number}'::bigint)"
    );
    let rows = held.connection().fetch_all(AssertSqlSafe(sql)).await?;
    if rows.first().ok_or(sqlx::Error::RowNotFound)?.try_get(0)? {
        return Ok(Some(held));
    }
    unlock(held).await;
    Ok(None)
}

async fn unlock(mut held: CloseOnDrop<Postgres>) {
    if held.connection().execute("ROLLBACK").await.is_ok() {
        held.hand_back();
    }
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
