//! A pool of sqlx's, as a driver.

use std::any::Any;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, TryFutureExt};
use sqlx::{AssertSqlSafe, Pool, SqlSafeStr};

use super::database::SqlxDatabase;
use super::own::query_alone;
use super::patience::is_silence;
use super::transaction::SqlxTransaction;
use super::writer_queue::address_of;
use crate::db::driver::{Connection, Driver, Settings, Source, is_same};
use crate::db::health::Health;
use crate::db::sql::{Access, Columns, Dialect, SqlError, Statement};
use crate::ending::cause::Cause;
use crate::{Flow, Halt};

/// The error of a statement that ran on a pool, as sqlx gave it.
pub(crate) fn sqlx_error(error: SqlError) -> sqlx::Error {
    error
        .downcast()
        .map_or_else(sqlx::Error::Configuration, |own| *own)
}

/// What a run ends with if it gets this error in place of a connection. A pool that has none to give
/// is a limit like any other.
pub(crate) fn refusal(error: sqlx::Error) -> Halt {
    // A pooler with no server connection to spare says nothing at all.
    match matches!(error, sqlx::Error::PoolTimedOut) || is_silence(&error) {
        true => crate::__halt!(Failed "The pool has no connection to give", code: "overloaded"),
        false => error.into(),
    }
}

#[diagnostic::do_not_recommend]
impl<DB: SqlxDatabase> Source for Pool<DB> {
    type Done<'a, V: 'a> = BoxFuture<'a, sqlx::Result<V>>;

    fn __finish<'a, V: 'a>(statements: BoxFuture<'a, Result<V, SqlError>>) -> Self::Done<'a, V> {
        statements.map_err(sqlx_error).boxed()
    }
}

impl<DB: SqlxDatabase> Driver for Pool<DB> {
    fn address(&self) -> usize {
        address_of(self)
    }

    fn is(&self, value: &dyn Any) -> bool {
        is_same(self, value)
    }

    fn accessor(&self) -> &'static str {
        DB::ACCESSOR
    }

    fn dialect(&self) -> Dialect {
        DB::DIALECT
    }

    fn is_blocking(&self) -> bool {
        false
    }

    fn is_conflict(&self, error: &Cause) -> bool {
        DB::is_conflict(error)
    }

    fn is_lock_timeout(&self, error: &Cause) -> bool {
        let code = error
            .downcast_ref()
            .and_then(sqlx::Error::as_database_error)
            .and_then(|own| own.code());
        code.is_some_and(|code| code == "55P03")
    }

    fn has_lost_row(&self, error: &SqlError) -> bool {
        error.downcast_ref().is_some_and(DB::has_lost_row)
    }

    fn begin(
        &self,
        settings: Settings,
        mark: Option<i64>,
        health: Arc<Health>,
    ) -> BoxFuture<'_, Flow<Box<dyn Connection>>> {
        Box::pin(async move {
            Ok(Box::new(
                SqlxTransaction::begin(self, settings, mark, health)
                    .await
                    .map_err(refusal)?,
            ) as _)
        })
    }

    fn query(
        &self,
        statement: Statement,
        access: Access,
    ) -> BoxFuture<'_, Result<Vec<Columns>, SqlError>> {
        Box::pin(async move { Ok(query_alone(self, self, statement, access).await?) })
    }

    fn run_script(&self, sql: String) -> BoxFuture<'_, Result<(), SqlError>> {
        Box::pin(async move {
            Ok(DB::execute(
                &mut *self.acquire().await?,
                AssertSqlSafe(sql).into_sql_str(),
            )
            .await?)
        })
    }
}
