//! Deleting expired keys, in the background as runs store new ones.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::now;
use crate::db::driver::Driver;
use crate::db::sql::{Access, Dialect, SqlError, Statement};
use crate::db::state::TransactionState;
use crate::support::log::log;
use crate::support::waiting::lock;
use crate::support::{clock, executor::at_once};

/// The most rows that one statement deletes, so that it holds no lock for long.
const BATCH: usize = 500;

/// The pause between two batches, in which other writers get their turn.
const PAUSE: Duration = Duration::from_millis(100);

/// A table is swept when a key is stored in it, unless it was within this time and this many keys.
const PERIOD: (Duration, u32) = (Duration::from_secs(60), 256);

/// For each pool's address and table that was swept lately, when that was and how many keys came since.
static SWEPT: Mutex<BTreeMap<(usize, String), (Instant, u32)>> = Mutex::new(BTreeMap::new());

/// Notes that the transaction has stored a key. If a sweep is due, that starts after its commit.
pub(super) fn note_stored(transaction: &TransactionState, table: &str) {
    if is_due((transaction.driver.address(), table.to_owned())) {
        let (driver, table) = (Arc::clone(&transaction.driver), table.to_owned());
        transaction.at_commit(Arc::new(move |_| {
            start(Arc::clone(&driver), table.clone());
            Box::pin(std::future::ready(()))
        }));
    }
}

fn is_due(table: (usize, String)) -> bool {
    let mut swept = lock(&SWEPT);
    if let Some((at, keys)) = swept.get_mut(&table)
        && at.elapsed() < PERIOD.0
        && *keys < PERIOD.1
    {
        *keys += 1;
        return false;
    }
    swept.retain(|_, (at, _)| at.elapsed() < PERIOD.0);
    swept.insert(table, (Instant::now(), 0));
    true
}

/// Nothing waits for a sweep, and one that is cut short leaves its rows to the next.
fn start(driver: Arc<dyn Driver>, table: String) {
    if driver.is_blocking() {
        let _ = std::thread::Builder::new().spawn(|| at_once(sweep(driver, table)));
        return;
    }
    #[cfg(feature = "__sqlx")]
    if let Ok(runtime) = tokio::runtime::Handle::try_current() {
        runtime.spawn(sweep(driver, table));
    }
}

async fn sweep(driver: Arc<dyn Driver>, table: String) {
    // On SQLite even a `DELETE` that finds nothing takes the write lock.
    let any = Statement(
        format!("SELECT '' FROM {table} WHERE expires_at <= $1 LIMIT 1"),
        vec![now().into()],
    );
    if !driver
        .query(any, Access::Read)
        .await
        .is_ok_and(|rows| !rows.is_empty())
    {
        return;
    }
    loop {
        match delete_batch(&*driver, &table).await {
            Ok(BATCH..) if driver.is_blocking() => std::thread::sleep(PAUSE),
            Ok(BATCH..) => clock::pause(PAUSE).await,
            Ok(_) => return,
            Err(error) => {
                return log!(
                    WARN,
                    "expired idempotency keys could not be deleted: {:?}",
                    error.to_string()
                );
            }
        }
    }
}

/// Deletes every row that has expired, and gives their number.
pub(super) async fn delete_all(driver: &dyn Driver) -> Result<u64, SqlError> {
    let mut total = 0;
    loop {
        match delete_batch(driver, "cmdx_idempotency").await? {
            0 => return Ok(total),
            deleted => total += deleted as u64,
        }
    }
}

async fn delete_batch(driver: &dyn Driver, table: &str) -> Result<usize, SqlError> {
    // To wait for a run that has claimed an expired key would keep the batch's other keys locked.
    let lock = match driver.dialect() {
        Dialect::Postgres => "FOR UPDATE SKIP LOCKED",
        Dialect::Sqlite => "",
    };
    let sql = format!(
        "DELETE FROM {table} WHERE expires_at <= $1 AND (scope, key) IN (
            SELECT scope, key FROM {table} WHERE expires_at <= $1 LIMIT {BATCH} {lock})
        RETURNING ''"
    );
    Ok(driver
        .query(Statement(sql, vec![now().into()]), Access::Write)
        .await?
        .len())
}
