//! One key's row in the table, on each driver.

use std::any::{Any, TypeId};

use sha2::{Digest, Sha256};

use crate::middleware::internals::Body;

#[cfg(feature = "__sqlx")]
use crate::db::pooled::SqlxTransaction;
use crate::{Flow, RunContext};

/// SQL that all three drivers take. SQLite numbers `$n` by first use, so
/// they come in order.
mod statements {
    /// Gives the table's `name` if the key was free. It waits for a transaction that has claimed the
    /// same key.
    pub(super) fn claim(name: &str) -> String {
        format!(
            "INSERT INTO cmdx_idempotency (scope, key, digest, expires_at) VALUES ($1, $2, $3, $4)
            ON CONFLICT (scope, key) DO UPDATE
            SET digest = excluded.digest, expires_at = excluded.expires_at, result = NULL
            WHERE cmdx_idempotency.expires_at <= $5 OR cmdx_idempotency.result IS NULL
            RETURNING {name}"
        )
    }

    /// Gives the digest, a space and the result, if the key is in use.
    pub(super) const FIND: &str = "SELECT digest || ' ' || result FROM cmdx_idempotency
        WHERE scope = $1 AND key = $2 AND expires_at > $3 AND result IS NOT NULL";

    /// Gives a row unless the `condition` kept it from writing.
    pub(super) fn store(table: &str, condition: &str) -> String {
        format!(
            "INSERT INTO {table} (scope, key, digest, result, expires_at)
            SELECT $1, $2, $3, $4, $5 WHERE {condition}
            ON CONFLICT (scope, key) DO UPDATE
            SET digest = excluded.digest, result = excluded.result, expires_at = excluded.expires_at
            RETURNING key"
        )
    }

    pub(super) fn free(table: &str) -> String {
        format!("DELETE FROM {table} WHERE scope = $1 AND key = $2")
    }
}

/// The most bytes of scope and key that surely fit an entry of a Postgres index.
const LONGEST: usize = 2600;

/// The row of one key, in the transaction that a layer entered last.
pub(super) struct Row {
    driver: TypeId,
    scope: String,
    key: String,
    /// The full name of the table, once the row is there with no result. `work` may change the
    /// `search_path`, and the result must go where the claim went.
    claimed_in: Option<String>,
}

impl Row {
    pub(super) fn new(cx: &mut RunContext, scope: &str, key: &str) -> Flow<Self> {
        Ok(Self {
            driver: cx.innermost_transaction()?.state.driver,
            scope: scope.to_owned(),
            key: key.to_owned(),
            claimed_in: None,
        })
    }

    fn is_on_postgres(&self) -> bool {
        #[cfg(feature = "postgres")]
        return self.driver == TypeId::of::<SqlxTransaction<sqlx::Postgres>>();
        #[cfg(not(feature = "postgres"))]
        false
    }

    pub(super) fn is_claimed(&self) -> bool {
        self.claimed_in.is_some()
    }

    fn table(&self) -> &str {
        self.claimed_in.as_deref().unwrap_or("cmdx_idempotency")
    }

    /// Takes the key for this transaction, or gives the digest and the result of its earlier run.
    pub(super) async fn claim(
        &mut self,
        cx: &mut RunContext,
        digest: &str,
        [now, expires_at]: [i64; 2],
    ) -> Flow<Option<(String, String)>> {
        if cx.innermost_transaction()?.is_only_writer {
            return self.find(cx, now).await;
        }
        let name = match self.is_on_postgres() {
            true => "(pg_identify_object('pg_class'::regclass, tableoid, 0)).identity",
            false => "'cmdx_idempotency'",
        };
        let has_nul = self.scope.contains('\0') || self.key.contains('\0');
        if self.is_on_postgres() && (has_nul || self.scope.len() + self.key.len() > LONGEST) {
            // An earlier release stored a long key as it is, if Postgres could compress it.
            if !has_nul && let Some(earlier) = self.find(cx, now).await? {
                return Ok(Some(earlier));
            }
            let digest =
                Sha256::digest(format!("{}:{}:{}", self.scope.len(), self.scope, self.key));
            (self.scope, self.key) = ("cmdx:sha256".to_owned(), format!("{digest:x}"));
        }
        // An earlier row can expire and be deleted between the two statements.
        loop {
            let texts = [&self.scope, &self.key, digest];
            self.claimed_in = self
                .query(cx, statements::claim(name), &texts, &[expires_at, now])
                .await?;
            if self.is_claimed() {
                return Ok(None);
            }
            if let Some(earlier) = self.find(cx, now).await? {
                return Ok(Some(earlier));
            }
        }
    }

    async fn find(&self, cx: &mut RunContext, now: i64) -> Flow<Option<(String, String)>> {
        let found = self
            .query(cx, statements::FIND, &[&self.scope, &self.key], &[now])
            .await?;
        let parts = found.as_ref().and_then(|found| found.split_once(' '));
        Ok(parts.map(|(digest, result)| (digest.to_owned(), result.to_owned())))
    }

    /// Stores a success, unless the transaction has ended, since the row would then commit by itself.
    pub(super) async fn store(
        &self,
        cx: &mut RunContext,
        digest: &str,
        result: &str,
        expires_at: i64,
    ) -> Flow {
        let condition = match self.is_on_postgres() {
            true => "current_setting('cmdx.transaction', true) = 'open'",
            false => "true",
        };
        let (sql, texts) = (
            statements::store(self.table(), condition),
            [&self.scope, &self.key, digest, result],
        );
        let _stored = self.query(cx, sql, &texts, &[expires_at]).await?;
        #[cfg(feature = "postgres")]
        if self.is_on_postgres() {
            cx.connection::<SqlxTransaction<sqlx::Postgres>>()?
                .verify(_stored.is_some())?;
        }
        Ok(())
    }

    pub(super) async fn free(&self, cx: &mut RunContext) -> Flow {
        let sql = statements::free(self.table());
        self.query(cx, sql, &[&self.scope, &self.key], &[])
            .await
            .map(drop)
    }

    /// The first column of the only row, if there is one.
    async fn query(
        &self,
        cx: &mut RunContext,
        sql: impl Into<String>,
        texts: &[&str],
        numbers: &[i64],
    ) -> Flow<Option<String>> {
        let sql = sql.into();
        #[cfg(feature = "__sqlx")]
        macro_rules! through_sqlx {
            ($connection:expr) => {{
                let query = texts.iter().fold(
                    sqlx::query_scalar(sqlx::AssertSqlSafe(sql)),
                    |query, text| query.bind(*text),
                );
                let query = numbers
                    .iter()
                    .fold(query, |query, number| query.bind(*number));
                return Ok(query.fetch_all($connection).await?.pop());
            }};
        }
        #[cfg(feature = "sqlite")]
        if self.driver == TypeId::of::<SqlxTransaction<sqlx::Sqlite>>() {
            through_sqlx!(cx.sqlite()?)
        }
        #[cfg(feature = "postgres")]
        if self.driver == TypeId::of::<SqlxTransaction<sqlx::Postgres>>() {
            through_sqlx!(cx.postgres()?)
        }
        #[cfg(feature = "rusqlite")]
        if self.driver == TypeId::of::<crate::db::drivers::rusqlite::RusqliteTransaction>() {
            use rusqlite::{OptionalExtension, ToSql, params_from_iter};

            let texts = texts.iter().map(|text| text as &dyn ToSql);
            let all = texts.chain(numbers.iter().map(|number| number as &dyn ToSql));
            return Ok(cx
                .rusqlite()?
                .query_row(&sql, params_from_iter(all), |row| row.get(0))
                .optional()?);
        }
        Err("the open transaction has an unknown driver".into())
    }

    /// An action that deletes the row from the `pool`'s table, if it `exists`.
    pub(super) fn free_later(
        self,
        pool: &dyn Any,
        exists: impl FnOnce() -> bool + Send + 'static,
    ) -> Flow<Body> {
        let (sql, Self { scope, key, .. }) = (statements::free(self.table()), self);
        #[cfg(feature = "__sqlx")]
        macro_rules! through_sqlx {
            ($pool:ty) => {
                if let Some(pool) = pool.downcast_ref::<$pool>().cloned() {
                    return Ok(Body::of_future(async move {
                        if exists() {
                            sqlx::query(sqlx::AssertSqlSafe(sql))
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
                    shared.with(|connection| connection.execute(&sql, [scope, key]))?;
                }
                Ok(())
            }));
        }
        Err("the open transaction has an unknown driver".into())
    }
}
