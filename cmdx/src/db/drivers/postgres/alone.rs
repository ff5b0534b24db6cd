//! Running cmdx's own statements on Postgres, outside any operation's transaction.
//!
//! Each gets a transaction of its own. A pooler may give the messages of a bare statement to different server
//! connections, and so run another client's statement with this one's values.

use std::pin::pin;
use std::time::Duration;

use futures_util::future::{BoxFuture, select};
use sqlx::pool::PoolConnection;
use sqlx::{AssertSqlSafe, Connection, Executor, PgPool, Postgres, Transaction};
use tokio::time::{Instant, sleep};

use crate::db::pooled::close_on_drop::CloseOnDrop;
use crate::db::pooled::patience::{PATIENCE, within};
use crate::db::sql::Access;

/// How long `BEGIN` is waited for. Nothing has happened by then, so another connection can be tried.
const GREETING: Duration = Duration::from_secs(3);

/// How often a wait for a new connection looks for one that has come back meanwhile.
const SECOND_LOOK: Duration = Duration::from_millis(500);

/// A standby refuses to give a transaction an id.
const DURABLY: &str = "; SELECT txid_current(), CASE current_setting('synchronous_commit') \
                       WHEN 'off' THEN set_config('synchronous_commit', 'on', true) END";

/// Runs `body` in a transaction, and commits. The server too gives up on it in time, so that a client which has
/// frozen keeps no lock. After any error the connection is closed, since it may be a read-only one.
pub(crate) async fn transaction<V, E: From<sqlx::Error>>(
    pool: &PgPool,
    access: Access,
    body: impl for<'a> FnOnce(&'a mut Transaction<'_, Postgres>) -> BoxFuture<'a, Result<V, E>>,
) -> Result<V, E> {
    let limit = PATIENCE.as_millis();
    let begin = format!(
        "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL statement_timeout = {limit}; \
         SET LOCAL idle_in_transaction_session_timeout = {limit}{}",
        if access == Access::Durable {
            DURABLY
        } else {
            ""
        }
    );
    let (give_up, mut others) = (
        Instant::now() + pool.options().get_acquire_timeout().min(3 * PATIENCE),
        pool.size(),
    );
    loop {
        let mut connection = CloseOnDrop::new(acquire(pool).await?);
        let begun = connection
            .connection()
            .begin_with(AssertSqlSafe(begin.clone()));
        let mut open = match within(GREETING, begun).await {
            Ok(open) => open,
            Err(error) if others == 0 || Instant::now() >= give_up => return Err(error.into()),
            Err(_) => {
                others -= 1;
                continue;
            }
        };
        let value = within(PATIENCE, body(&mut open)).await?;
        within(PATIENCE, open.commit()).await?;
        connection.hand_back();
        return Ok(value);
    }
}

/// Once sqlx has begun to connect it takes no idle connection, though a server at its limit may never give a new one.
async fn acquire(pool: &PgPool) -> sqlx::Result<PoolConnection<Postgres>> {
    let idle = async {
        loop {
            sleep(SECOND_LOOK).await;
            if let Some(connection) = pool.try_acquire() {
                return Ok(connection);
            }
        }
    };
    select(pin!(pool.acquire()), pin!(idle))
        .await
        .factor_first()
        .0
}

/// Refuses a pooler that lets clients see each other's prepared statements. sqlx gives them the same names on every
/// connection, so one client would run another's.
pub(crate) async fn refuse_shared_statements(pool: &PgPool) -> sqlx::Result<()> {
    let marker = format!("SELECT {}", fastrand::u64(..));
    let mut first = pool.acquire().await?.detach();
    let prepare = async {
        let mut open = first.begin().await?;
        sqlx::query(AssertSqlSafe(marker.clone()))
            .execute(&mut *open)
            .await?;
        open.commit().await
    };
    let prepared = within(PATIENCE, prepare).await;
    let is_shared = match prepared {
        Err(error)
            if error
                .as_database_error()
                .and_then(|own| own.code())
                .is_some_and(|code| code == "42P05") =>
        {
            true
        }
        Err(error) => return Err(error),
        Ok(()) if first.cached_statements_size() == 0 => false,
        Ok(()) => {
            drop(first);
            let find = format!(
                "SELECT FROM pg_prepared_statements WHERE name LIKE 'sqlx%' AND statement = '{marker}'"
            );
            let mut second = CloseOnDrop::new(pool.acquire().await?);
            let rows = within(PATIENCE, second.connection().fetch_all(AssertSqlSafe(find))).await?;
            second.hand_back();
            !rows.is_empty()
        }
    };
    match is_shared {
        true => Err(sqlx::Error::Configuration(SHARED_STATEMENTS.into())),
        false => Ok(()),
    }
}

const SHARED_STATEMENTS: &str = "the database is behind a pooler that mixes up the prepared statements of its clients: \
    connect with `statement_cache_capacity(0)`, or use PgBouncer 1.21 or later with `max_prepared_statements`";
