//! One key's row in the table.

use std::sync::Arc;

use sha2::{Digest, Sha256};

use crate::db::driver::Driver;
use crate::db::open::OpenTransaction;
use crate::db::sql::{Access, Argument, Columns, Dialect, Statement};
use crate::middleware::internals::Body;
use crate::support::executor::at_once;
use crate::{Flow, RunContext};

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

    /// Gives the digest and the result, if the key is in use.
    pub(super) const FIND: &str = "SELECT digest, result FROM cmdx_idempotency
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
pub(super) struct KeyRecord {
    pub(super) driver: Arc<dyn Driver>,
    scope: String,
    key: String,
    /// The full name of the table, once the row is there with no result. `work` may change the
    /// `search_path`, and the result must go where the claim went.
    claimed_in: Option<String>,
}

impl KeyRecord {
    pub(super) fn new(cx: &mut RunContext, scope: &str, key: &str) -> Flow<Self> {
        Ok(Self {
            driver: Arc::clone(&OpenTransaction::innermost(cx)?.state.driver),
            scope: scope.to_owned(),
            key: key.to_owned(),
            claimed_in: None,
        })
    }

    fn is_on_postgres(&self) -> bool {
        self.driver.dialect() == Dialect::Postgres
    }

    pub(super) fn is_claimed(&self) -> bool {
        self.claimed_in.is_some()
    }

    pub(super) fn table(&self) -> &str {
        self.claimed_in.as_deref().unwrap_or("cmdx_idempotency")
    }

    /// Takes the key for this transaction, or gives the digest and the result of its earlier run.
    pub(super) async fn claim(
        &mut self,
        cx: &mut RunContext,
        digest: &str,
        [now, expires_at]: [i64; 2],
    ) -> Flow<Option<(String, String)>> {
        if OpenTransaction::innermost(cx)?.is_only_writer() {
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
            let more = [digest.into(), expires_at.into(), now.into()];
            let claimed = self.query(cx, statements::claim(name), more).await?;
            self.claimed_in = claimed.map(|columns| columns.text(0));
            if self.is_claimed() {
                return Ok(None);
            }
            if let Some(earlier) = self.find(cx, now).await? {
                return Ok(Some(earlier));
            }
        }
    }

    async fn find(&self, cx: &mut RunContext, now: i64) -> Flow<Option<(String, String)>> {
        let found = self.query(cx, statements::FIND, [now.into()]).await?;
        Ok(found.map(|columns| (columns.text(0), columns.text(1))))
    }

    /// Stores an answer, unless the transaction has ended, since the row would then commit by itself.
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
        let more = [digest.into(), result.into(), expires_at.into()];
        let stored = self
            .query(cx, statements::store(self.table(), condition), more)
            .await?;
        let open = OpenTransaction::innermost(cx)?;
        open.use_connection()?.note_open(stored.is_some());
        open.state.health.check()
    }

    pub(super) async fn free(&self, cx: &mut RunContext) -> Flow {
        self.query(cx, statements::free(self.table()), [])
            .await
            .map(drop)
    }

    /// A statement whose first two values are the scope and the key.
    fn statement(
        &self,
        sql: impl Into<String>,
        more: impl IntoIterator<Item = Argument>,
    ) -> Statement {
        let own = [self.scope.as_str().into(), self.key.as_str().into()];
        Statement(sql.into(), own.into_iter().chain(more).collect())
    }

    /// The only row of a [`statement`](Self::statement), if there is one.
    async fn query(
        &self,
        cx: &mut RunContext,
        sql: impl Into<String>,
        more: impl IntoIterator<Item = Argument>,
    ) -> Flow<Option<Columns>> {
        let statement = self.statement(sql, more);
        let connection = OpenTransaction::innermost(cx)?.bookkeeping_connection()?;
        Ok(connection.query(statement).await?.pop())
    }

    /// An action that deletes the row outside any transaction, if it `exists`.
    pub(super) fn free_later(self, exists: impl FnOnce() -> bool + Send + 'static) -> Body {
        let (statement, is_blocking) = (
            self.statement(statements::free(self.table()), []),
            self.driver.is_blocking(),
        );
        let free = async move {
            if exists() {
                self.driver.query(statement, Access::Write).await?;
            }
            Ok(())
        };
        match is_blocking {
            true => Body::of_closure(|| at_once(free)),
            false => Body::of_future(free),
        }
    }
}
