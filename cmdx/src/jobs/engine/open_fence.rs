//! A fence for a queue of another crate's, which keeps its jobs in the operations' Postgres database.

use std::any::Any;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use sqlx::{AssertSqlSafe, Executor, PgPool, Postgres, Transaction};

use super::fence::{Fence, Tables};
use super::interface::QueueResult;
use crate::db::drivers::postgres::alone::{self, refuse_shared_statements};
use crate::db::pooled::own::{OwnPool, Statements};
use crate::db::sql::{Access, SETUP_LOCK, Statement};

const FIND: &str = "SELECT CAST(current_schema() AS TEXT), quote_ident(current_schema()),
    CAST(to_regclass(quote_ident(current_schema()) || '.cmdx_undo_fences') AS TEXT)";

impl Fence {
    /// Opens the fence in the pool's current schema, and makes its table if that is missing. A sweep deletes the rows whose
    /// undos its queue does not have, so each queue needs a schema to itself. Needs the `postgres` feature.
    ///
    /// # Errors
    /// If the database refuses, if it is behind a pooler that mixes up prepared statements, or if the schema is `apalis`,
    /// whose fence is that of the embedded `Jobs`.
    pub async fn open(pool: &PgPool) -> sqlx::Result<Self> {
        let schema = set_up(OwnPool::new(pool, 1)).await?;
        let tables = Tables {
            database: Arc::new(OwnPool::with_reserve(pool, 4).await?),
            schema,
            has_markers: false,
            undo_file: None,
            cursor: Default::default(),
        };
        Ok(Self::new(tables))
    }

    /// The name of the schema that has its table.
    pub fn schema(&self) -> String {
        let quoted = &self.tables().schema;
        let inner = quoted
            .strip_prefix('"')
            .and_then(|rest| rest.strip_suffix('"'));
        inner.map_or_else(|| quoted.clone(), |inner| inner.replace("\"\"", "\""))
    }

    /// Runs a queue's statements in a transaction with a time limit, on a connection outside the application's pool.
    /// They reach the primary server, and what they write is on disk when this returns, whatever the server's settings.
    ///
    /// # Errors
    /// If `body` fails, or the database refuses or does not answer.
    pub async fn transaction<V>(
        &self,
        body: impl for<'a> FnOnce(&'a mut Transaction<'_, Postgres>) -> BoxFuture<'a, QueueResult<V>>,
    ) -> QueueResult<V> {
        let own = (&**self.database() as &dyn Any).downcast_ref::<OwnPool<Postgres>>();
        let pool = own.ok_or("this fence is not on Postgres")?.current();
        alone::transaction(pool, Access::Durable, body).await
    }
}

/// Refuses a database that is not safe, makes the table if it is missing, and returns the quoted name of its schema.
async fn set_up(own: OwnPool<Postgres>) -> sqlx::Result<String> {
    refuse_shared_statements(own.current()).await?;
    let row = own
        .query(Statement(FIND.into(), Vec::new()), Access::Read)
        .await?
        .pop();
    let row = row
        .filter(|row| !matches!(row.bytes(0), b"" | b"apalis"))
        .ok_or_else(|| {
            sqlx::Error::Configuration(
                "the `search_path` must start with a schema that exists, and is not `apalis`"
                    .into(),
            )
        })?;
    let schema = row.text(1);
    if row.bytes(2).is_empty() {
        let create = format!("{SETUP_LOCK}; {}", Fence::create(&schema));
        alone::transaction(own.current(), Access::Durable, |open| {
            open.execute(AssertSqlSafe(create))
        })
        .await?;
    }
    Ok(schema)
}
