//! The table of idempotency keys, on each driver.

use std::any::{Any, TypeId};

use crate::middleware::internals::Body;

#[cfg(any(feature = "sqlite", feature = "postgres"))]
use crate::middleware::transaction::with_sqlx::SqlxTransaction;
#[cfg(any(feature = "sqlite", feature = "postgres"))]
use crate::support::executor::BoxFuture;
use crate::{Flow, RunContext};

/// SQL that all three drivers take. SQLite numbers `$n` by first use, so they come in order.
pub(super) mod statements {
    pub(super) const CREATE: &str = "CREATE TABLE IF NOT EXISTS cmdx_idempotency (
            scope TEXT NOT NULL,
            key TEXT NOT NULL,
            digest TEXT NOT NULL,
            result TEXT,
            expires_at BIGINT NOT NULL,
            PRIMARY KEY (scope, key)
        );
        CREATE INDEX IF NOT EXISTS cmdx_idempotency_expiry ON cmdx_idempotency (expires_at)";
    pub(super) const PRUNE: &str = "DELETE FROM cmdx_idempotency WHERE expires_at <= $1";
    /// Gives a row if the key was free. It waits for a transaction that has claimed the same key.
    pub(crate) const CLAIM: &str = "INSERT INTO cmdx_idempotency (scope, key, digest, expires_at)
        VALUES ($1, $2, $3, $4)
        ON CONFLICT (scope, key) DO UPDATE
        SET digest = excluded.digest, expires_at = excluded.expires_at, result = NULL
        WHERE cmdx_idempotency.expires_at <= $5 OR cmdx_idempotency.result IS NULL
        RETURNING key";
    /// Gives a row if the key is in use: its result, or `''` if the inputs were others.
    pub(crate) const FIND: &str = "SELECT CASE WHEN digest = $1 THEN result ELSE '' END
        FROM cmdx_idempotency
        WHERE scope = $2 AND key = $3 AND expires_at > $4 AND result IS NOT NULL";
    pub(crate) const STORE: &str =
        "INSERT INTO cmdx_idempotency (scope, key, digest, result, expires_at)
        VALUES ($1, $2, $3, $4, $5)
        ON CONFLICT (scope, key) DO UPDATE
        SET digest = excluded.digest, result = excluded.result, expires_at = excluded.expires_at";
    pub(crate) const FREE: &str = "DELETE FROM cmdx_idempotency WHERE scope = $1 AND key = $2";
}

/// The table, in the transaction that a layer entered last.
#[derive(Clone, Copy)]
pub(super) struct Table(TypeId);

impl Table {
    pub(super) fn of(cx: &mut RunContext) -> Flow<Self> {
        Ok(Self(cx.innermost_transaction()?.state.driver))
    }

    /// Whether a duplicate could run at the same time, unless a row holds it back.
    pub(super) fn needs_claim(cx: &mut RunContext) -> Flow<bool> {
        Ok(!cx.innermost_transaction()?.is_only_writer)
    }

    /// The first column of the only row, if there is one.
    pub(super) async fn query(
        self,
        cx: &mut RunContext,
        sql: &'static str,
        texts: &[&str],
        numbers: &[i64],
    ) -> Flow<Option<String>> {
        #[cfg(any(feature = "sqlite", feature = "postgres"))]
        macro_rules! through_sqlx {
            ($connection:expr) => {{
                let query = texts
                    .iter()
                    .fold(sqlx::query_scalar(sql), |query, text| query.bind(*text));
                let query = numbers
                    .iter()
                    .fold(query, |query, number| query.bind(*number));
                return Ok(query.fetch_all($connection).await?.pop());
            }};
        }
        #[cfg(feature = "sqlite")]
        if self.0 == TypeId::of::<SqlxTransaction<sqlx::Sqlite>>() {
            through_sqlx!(cx.sqlite()?)
        }
        #[cfg(feature = "postgres")]
        if self.0 == TypeId::of::<SqlxTransaction<sqlx::Postgres>>() {
            through_sqlx!(cx.postgres()?)
        }
        #[cfg(feature = "rusqlite")]
        if self.0
            == TypeId::of::<crate::middleware::transaction::with_rusqlite::RusqliteTransaction>()
        {
            use rusqlite::{OptionalExtension, ToSql, params_from_iter};

            let texts = texts.iter().map(|text| text as &dyn ToSql);
            let all = texts.chain(numbers.iter().map(|number| number as &dyn ToSql));
            return Ok(cx
                .rusqlite()?
                .query_row(sql, params_from_iter(all), |row| row.get(0))
                .optional()?);
        }
        Err("the open transaction has an unknown driver".into())
    }
}

/// An action that deletes the row with this scope and key from the `pool`'s table, if it `exists`.
pub(super) fn free_later(
    pool: &dyn Any,
    [scope, key]: [String; 2],
    exists: impl FnOnce() -> bool + Send + 'static,
) -> Flow<Body> {
    #[cfg(any(feature = "sqlite", feature = "postgres"))]
    macro_rules! through_sqlx {
        ($pool:ty) => {
            if let Some(pool) = pool.downcast_ref::<$pool>().cloned() {
                return Ok(Body::of_future(async move {
                    if exists() {
                        sqlx::query(statements::FREE)
                            .bind(scope)
                            .bind(key)
                            .execute(&pool)
                            .await?;
                    }
                    Ok(())
                }));
            }
        };
    }
    #[cfg(feature = "sqlite")]
    through_sqlx!(sqlx::SqlitePool);
    #[cfg(feature = "postgres")]
    through_sqlx!(sqlx::PgPool);
    #[cfg(feature = "rusqlite")]
    if let Some(shared) = pool
        .downcast_ref::<crate::middleware::SharedConnection>()
        .cloned()
    {
        return Ok(Body::of_closure(move || {
            if exists() {
                shared.with(|connection| connection.execute(statements::FREE, [scope, key]))?;
            }
            Ok(())
        }));
    }
    Err("the open transaction has an unknown driver".into())
}

/// A pool or connection that can hold the table.
#[diagnostic::on_unimplemented(
    message = "`Idempotent` cannot use a `{Self}`",
    note = "it takes a `SqlitePool`, a `PgPool` or a `SharedConnection`, with cmdx's `sqlite`, `postgres` or `rusqlite` feature"
)]
pub trait Database {
    /// The driver's `Result<V>`, or for a pool a future of it.
    type Done<'a, V: 'a>
    where
        Self: 'a;

    fn create_table(&self) -> Self::Done<'_, ()>;

    fn delete_expired(&self, now: i64) -> Self::Done<'_, u64>;
}

#[cfg(any(feature = "sqlite", feature = "postgres"))]
macro_rules! pool {
    ($pool:ty, $lock:literal) => {
        impl Database for $pool {
            type Done<'a, V: 'a> = BoxFuture<'a, sqlx::Result<V>>;

            fn create_table(&self) -> Self::Done<'_, ()> {
                let sql = sqlx::AssertSqlSafe([$lock, statements::CREATE].concat());
                Box::pin(async move { sqlx::raw_sql(sql).execute(self).await.map(drop) })
            }

            fn delete_expired(&self, now: i64) -> Self::Done<'_, u64> {
                let query = sqlx::query(statements::PRUNE).bind(now);
                Box::pin(async move { Ok(query.execute(self).await?.rows_affected()) })
            }
        }
    };
}

#[cfg(feature = "sqlite")]
pool!(sqlx::SqlitePool, "");

// Two processes that both find the table missing would collide. The number spells "cmdx".
#[cfg(feature = "postgres")]
pool!(sqlx::PgPool, "SELECT pg_advisory_xact_lock(1668113528);");

#[cfg(feature = "rusqlite")]
impl Database for crate::middleware::SharedConnection {
    type Done<'a, V: 'a> = rusqlite::Result<V>;

    fn create_table(&self) -> Self::Done<'_, ()> {
        self.with(|connection| connection.execute_batch(statements::CREATE))
    }

    fn delete_expired(&self, now: i64) -> Self::Done<'_, u64> {
        Ok(self.with(|connection| connection.execute(statements::PRUNE, [now]))? as u64)
    }
}
