//! An advisory lock that an operation holds on a connection of its own, and finding out that it has been lost.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, Weak};

use sqlx::{AssertSqlSafe, Executor, PgPool, Postgres, Row};

use crate::context::keys::Holder;
use crate::db::driver::Connection;
use crate::db::pooled::close_on_drop::CloseOnDrop;
use crate::db::pooled::patience::{PATIENCE, within};
use crate::db::sql::Statement;
use crate::support::waiting::lock;
use crate::{Flow, RunContext};

/// The locks that are held now, by their operation, their pool's address and their number.
static HELD: Mutex<BTreeMap<(Holder, usize, i64), Weak<AdvisoryLock>>> =
    Mutex::new(BTreeMap::new());

/// A lock that is held until this is released or dropped.
pub(crate) struct AdvisoryLock {
    id: (Holder, usize, i64),
    /// This is `None` once the lock is lost.
    connection: tokio::sync::Mutex<Option<CloseOnDrop<Postgres>>>,
}

#[derive(Debug, thiserror::Error)]
#[error(
    "the connection that held its lock was lost, so another run may have had the key meanwhile"
)]
struct LostLock;

/// The number of a second lock. A transaction holds that from its last look at the first until it has committed, and
/// nobody takes the first meanwhile.
fn gate(number: i64) -> i64 {
    !number
}

impl AdvisoryLock {
    /// Takes the lock if it is free.
    pub(crate) async fn try_take(
        pool: &PgPool,
        id: (Holder, usize, i64),
    ) -> sqlx::Result<Option<Arc<Self>>> {
        let (mut held, number) = (CloseOnDrop::new(pool.acquire().await?), id.2);
        // A server that ends idle or long transactions would free the lock in the middle of a run.
        let unlimited = match held.connection().server_version_num() {
            Some(170_000..) => "SET LOCAL transaction_timeout = 0;",
            _ => "",
        };
        let sql = format!(
            "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL idle_in_transaction_session_timeout = 0; {unlimited} \
             SELECT CASE WHEN NOT pg_try_advisory_xact_lock('{number}'::bigint) THEN false \
             WHEN pg_try_advisory_lock('{0}'::bigint) THEN pg_advisory_unlock('{0}'::bigint) ELSE false END",
            gate(number)
        );
        let rows = held.connection().fetch_all(AssertSqlSafe(sql)).await?;
        if !rows
            .first()
            .ok_or(sqlx::Error::RowNotFound)?
            .try_get::<bool, _>(0)?
        {
            held.connection().execute("ROLLBACK").await?;
            held.hand_back();
            return Ok(None);
        }
        let taken = Arc::new(Self {
            id,
            connection: Some(held).into(),
        });
        lock(&HELD).insert(id, Arc::downgrade(&taken));
        Ok(Some(taken))
    }

    /// The lock with this id, if it is held.
    pub(crate) fn find(id: (Holder, usize, i64)) -> Option<Arc<Self>> {
        lock(&HELD).get(&id)?.upgrade()
    }

    /// Fails if the server no longer holds the lock. The connection is closed if this is dropped half-way.
    pub(crate) async fn check(&self) -> Flow {
        let mut slot = self.connection.lock().await;
        let mut held = slot.take().ok_or(LostLock)?;
        within(PATIENCE, held.connection().execute("SELECT 1"))
            .await
            .or(Err(LostLock))?;
        *slot = Some(held);
        Ok(())
    }

    pub(crate) async fn release(self: Arc<Self>) {
        if let Some(mut held) = self.connection.lock().await.take()
            && within(PATIENCE, held.connection().execute("ROLLBACK"))
                .await
                .is_ok()
        {
            held.hand_back();
        }
    }
}

impl Drop for AdvisoryLock {
    fn drop(&mut self) {
        let mut held = lock(&HELD);
        if held
            .get(&self.id)
            .is_some_and(|own| own.strong_count() == 0)
        {
            held.remove(&self.id);
        }
    }
}

/// The locks that the run's operation holds.
pub(crate) fn held_by(cx: &RunContext) -> Vec<Arc<AdvisoryLock>> {
    let held = lock(&HELD);
    if held.is_empty() {
        return Vec::new();
    }
    let holder = cx.holder();
    let own = held.range((holder, 0, i64::MIN)..=(holder, usize::MAX, i64::MAX));
    own.filter_map(|(_, own)| own.upgrade()).collect()
}

/// Fails if one of the locks has been lost. A transaction on Postgres that is about to commit closes their gates first.
pub(crate) async fn check_all(
    locks: Vec<Arc<AdvisoryLock>>,
    mut committing: Option<&mut dyn Connection>,
) -> Flow {
    for held in locks {
        if let Some(connection) = &mut committing {
            let sql = "SELECT CAST(pg_catalog.pg_advisory_xact_lock_shared($1) AS TEXT)";
            connection
                .query(Statement(sql.into(), vec![gate(held.id.2).into()]))
                .await?;
        }
        held.check().await?;
    }
    Ok(())
}
