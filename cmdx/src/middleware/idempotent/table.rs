//! The table of idempotency keys, on each driver.

use std::any::{Any, TypeId};

use crate::middleware::internals::Body;

#[cfg(any(feature = "sqlite", feature = "postgres"))]
use crate::middleware::transaction::with_sqlx::SqlxTransaction;
use crate::{Flow, RunContext};

/// SQL that all three drivers take. SQLite numbers `$n` by first use, so they come in order.
pub(super) mod statements {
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
