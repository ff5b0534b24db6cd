//! Making the table of idempotency keys, and deleting its expired rows.

#[cfg(feature = "__sqlx")]
use futures_util::future::BoxFuture;

pub(super) const CREATE: &str = "CREATE TABLE IF NOT EXISTS cmdx_idempotency (
            scope TEXT NOT NULL,
            key TEXT NOT NULL,
            digest TEXT NOT NULL,
            result TEXT,
            expires_at BIGINT NOT NULL,
            PRIMARY KEY (scope, key)
        );
        CREATE INDEX IF NOT EXISTS cmdx_idempotency_expiry ON cmdx_idempotency (expires_at)";
const PRUNE: &str = "DELETE FROM cmdx_idempotency WHERE expires_at <= $1";

/// Whether the table and its index are where they would be made, or the table is in sight and the
/// role could make no other. Even `CREATE INDEX IF NOT EXISTS` would wait for every open writer.
#[cfg(feature = "postgres")]
const EXISTS: &str = "SELECT to_regclass('cmdx_idempotency') IS NOT NULL AND (
    to_regclass(quote_ident(current_schema()) || '.cmdx_idempotency_expiry') IS NOT NULL
    OR NOT has_schema_privilege(current_schema(), 'CREATE'))";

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

#[cfg(feature = "__sqlx")]
macro_rules! pool {
    ($pool:ty, $lock:literal $(, $exists:expr)?) => {
        impl Database for $pool {
            type Done<'a, V: 'a> = BoxFuture<'a, sqlx::Result<V>>;

            fn create_table(&self) -> Self::Done<'_, ()> {
                let sql = sqlx::AssertSqlSafe([$lock, CREATE].concat());
                Box::pin(async move {
                    $(if sqlx::query_scalar($exists).fetch_one(self).await? {
                        return Ok(());
                    })?
                    sqlx::raw_sql(sql).execute(self).await.map(drop)
                })
            }

            fn delete_expired(&self, now: i64) -> Self::Done<'_, u64> {
                let query = sqlx::query(PRUNE).bind(now);
                Box::pin(async move { Ok(query.execute(self).await?.rows_affected()) })
            }
        }
    };
}

#[cfg(feature = "sqlite")]
pool!(sqlx::SqlitePool, "");

// Two processes that both find the table missing would collide. The number spells "cmdx".
#[cfg(feature = "postgres")]
pool!(
    sqlx::PgPool,
    "SELECT pg_advisory_xact_lock(1668113528);",
    EXISTS
);

#[cfg(feature = "rusqlite")]
impl Database for crate::middleware::SharedConnection {
    type Done<'a, V: 'a> = rusqlite::Result<V>;

    fn create_table(&self) -> Self::Done<'_, ()> {
        self.with(|connection| connection.execute_batch(CREATE))
    }

    fn delete_expired(&self, now: i64) -> Self::Done<'_, u64> {
        Ok(self.with(|connection| connection.execute(PRUNE, [now]))? as u64)
    }
}
