//! One key's row in the table.

use std::sync::Arc;

use sha2::{Digest, Sha256};

use crate::db::driver::Driver;
use crate::db::drivers::refusal_of;
use crate::db::open::OpenTransaction;
use crate::db::operation::expired;
use crate::db::sql::{Access, Argument, Columns, Dialect, Statement};
use crate::middleware::internals::Body;
use crate::support::executor::at_once;
use crate::{Flow, RunContext};

/// The `result` of a row that a saga has leased. A release that knows no leases cannot read it, and so runs nothing.
pub(super) const IN_PROGRESS: &str = "\"in progress\"";

mod statements {
    use super::IN_PROGRESS;

    /// When a row may be taken over, if `$5` is the time.
    const IS_FREE: &str = "cmdx_idempotency.expires_at <= $5 OR cmdx_idempotency.result IS NULL";

    /// Gives the table's `name` if the key was free. It waits for a transaction that has claimed the
    /// same key.
    pub(super) fn claim(name: &str) -> String {
        format!(
            "INSERT INTO cmdx_idempotency (scope, key, digest, expires_at) VALUES ($1, $2, $3, $4)
            ON CONFLICT (scope, key) DO UPDATE
            SET digest = excluded.digest, expires_at = excluded.expires_at, result = NULL
            WHERE {IS_FREE} RETURNING {name}"
        )
    }

    /// [`claim`] for a lease. The `condition` must hold.
    pub(super) fn lease(name: &str, condition: &str) -> String {
        format!(
            "INSERT INTO cmdx_idempotency (scope, key, digest, expires_at, owner, result)
            SELECT $1, $2, $3, $4, $6, '{IN_PROGRESS}' WHERE {condition}
            ON CONFLICT (scope, key) DO UPDATE
            SET digest = excluded.digest, expires_at = excluded.expires_at, owner = excluded.owner, result = excluded.result
            WHERE {IS_FREE} RETURNING {name}"
        )
    }

    /// Gives the digest and the result, if the key is in use.
    pub(super) const FIND: &str = "SELECT digest, result FROM cmdx_idempotency
        WHERE scope = $1 AND key = $2 AND expires_at > $3 AND result IS NOT NULL";

    /// Gives a row unless the `condition` kept it from writing, or the row that is there is not its own.
    ///
    /// An `UPDATE` would read the index, and so conflict with other keys' transactions if they are serializable.
    pub(super) fn store(table: &str, condition: &str, is_own: &str) -> String {
        format!(
            "INSERT INTO {table} AS stored (scope, key, digest, result, expires_at)
            SELECT $1, $2, $3, $4, $5 WHERE {condition}
            ON CONFLICT (scope, key) DO UPDATE
            SET digest = excluded.digest, result = excluded.result, expires_at = excluded.expires_at
            WHERE {is_own} RETURNING key"
        )
    }

    pub(super) fn free(table: &str, is_own: &str) -> String {
        format!("DELETE FROM {table} AS stored WHERE scope = $1 AND key = $2 AND {is_own}")
    }

    /// A `Transaction` that takes over an expired lease leaves its `owner` as it is, so that alone shows nothing.
    pub(super) fn has_lease(owner: &str) -> String {
        format!("stored.owner = {owner} AND stored.result = '{IN_PROGRESS}'")
    }
}

/// The most bytes of scope and key that surely fit an entry of a Postgres index.
const LONGEST: usize = 2600;

/// The row of one key. It is claimed in the transaction that a layer entered last, or else leased.
#[derive(Clone)]
pub(super) struct KeyRecord {
    pub(super) driver: Arc<dyn Driver>,
    scope: String,
    key: String,
    /// The full name of the table, once the row is this run's. `work` may change the
    /// `search_path`, and the result must go where the claim went.
    claimed_in: Option<String>,
    /// The owner of the lease, under a saga.
    owner: Option<String>,
}

impl KeyRecord {
    pub(super) fn new(
        driver: Arc<dyn Driver>,
        scope: &str,
        key: &str,
        owner: Option<String>,
    ) -> Self {
        Self {
            driver,
            scope: scope.to_owned(),
            key: key.to_owned(),
            claimed_in: None,
            owner,
        }
    }

    pub(super) fn is_leased(&self) -> bool {
        self.owner.is_some()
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

    /// Replaces a key that Postgres could not index, unless it has this digest and result of an earlier run.
    pub(super) async fn shorten(
        &mut self,
        cx: &mut RunContext,
        now: i64,
    ) -> Flow<Option<(String, String)>> {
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
        Ok(None)
    }

    /// Takes the key, or gives the digest and the result of its earlier run.
    pub(super) async fn claim(
        &mut self,
        cx: &mut RunContext,
        digest: &str,
        [now, expires_at]: [i64; 2],
    ) -> Flow<Option<(String, String)>> {
        if !self.is_leased() && OpenTransaction::innermost(cx)?.is_only_writer() {
            return self.find(cx, now).await;
        }
        // A lease does not keep its connection to wait for a transaction that has the row.
        let (name, impatiently) = match self.is_on_postgres() {
            true => (
                "(pg_identify_object('pg_class'::regclass, tableoid, 0)).identity",
                "set_config('lock_timeout', '100ms', true) IS NOT NULL",
            ),
            false => ("'cmdx_idempotency'", "true"),
        };
        // An earlier row can expire and be deleted between the two statements.
        loop {
            let sql = match self.is_leased() {
                true => statements::lease(name, impatiently),
                false => statements::claim(name),
            };
            let more = [digest.into(), expires_at.into(), now.into()]
                .into_iter()
                .chain(self.owner());
            let claimed = self
                .query(cx, self.statement(sql, more), Access::Write)
                .await?;
            self.claimed_in = claimed.map(|columns| columns.text(0));
            if self.is_claimed() {
                return Ok(None);
            }
            if let Some(earlier) = self.find(cx, now).await? {
                return Ok(Some(earlier));
            }
        }
    }

    pub(super) async fn find(
        &self,
        cx: &mut RunContext,
        now: i64,
    ) -> Flow<Option<(String, String)>> {
        let found = self
            .query(
                cx,
                self.statement(statements::FIND, [now.into()]),
                Access::Read,
            )
            .await?;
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
        let more = [digest.into(), result.into(), expires_at.into()]
            .into_iter()
            .chain(self.owner());
        let store = self.statement(
            statements::store(self.table(), condition, &self.is_own("$6")),
            more,
        );
        let open = OpenTransaction::innermost(cx)?;
        let stored = match open.bookkeeping_connection()?.query(store).await {
            Err(error) if self.is_leased() && self.driver.has_lost_row(&error) => Vec::new(),
            stored => stored?,
        };
        if self.is_leased() && stored.is_empty() {
            return Err(expired("it no longer has the lease on its idempotency key"));
        }
        open.use_connection()?.note_open(!stored.is_empty());
        open.state.health.check()
    }

    pub(super) async fn free(&self, cx: &mut RunContext) -> Flow {
        self.query(cx, self.deletion(), Access::Write)
            .await
            .map(drop)
    }

    fn deletion(&self) -> Statement {
        self.statement(
            statements::free(self.table(), &self.is_own("$3")),
            self.owner(),
        )
    }

    fn owner(&self) -> Option<Argument> {
        self.owner.as_deref().map(Argument::from)
    }

    /// The condition that the row is still this run's. A lease's owner is bound to this placeholder.
    fn is_own(&self, placeholder: &str) -> String {
        match self.is_leased() {
            true => statements::has_lease(placeholder),
            false => "true".into(),
        }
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

    /// The only row of a statement, if there is one. That of a lease commits by itself.
    async fn query(
        &self,
        cx: &mut RunContext,
        statement: Statement,
        access: Access,
    ) -> Flow<Option<Columns>> {
        let rows = match self.is_leased() {
            true => self
                .driver
                .query(statement, access)
                .await
                .map_err(refusal_of)?,
            false => {
                OpenTransaction::innermost(cx)?
                    .bookkeeping_connection()?
                    .query(statement)
                    .await?
            }
        };
        Ok(rows.into_iter().next())
    }

    /// An action that deletes the row outside any transaction, if it `exists`.
    pub(super) fn free_later(self, exists: impl FnOnce() -> bool + Send + 'static) -> Body {
        let (statement, is_blocking) = (self.deletion(), self.driver.is_blocking());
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
