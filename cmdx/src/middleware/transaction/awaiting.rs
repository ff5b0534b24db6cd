//! Transactions through sqlx.
//!
//! The futures here are boxed: that hides the database from the chain's type, and keeps sqlx's deep
//! futures from counting against its depth limit.

use std::pin::Pin;
use std::sync::Arc;

use sqlx::{Database, Pool};
use sqlx_core::transaction::TransactionManager;

use super::{IN_DOUBT, Source, Transaction, commits, not_open};
use crate::{Flow, RunContext, Status, TimedOut};

type Boxed<'a, V> = Pin<Box<dyn Future<Output = V> + Send + 'a>>;

/// A transaction or savepoint, which rolls back if it is dropped unfinished.
pub(super) trait Scope<'a>: Send {
    fn context(&mut self) -> &mut RunContext;
    fn finish(self: Box<Self>, result: Flow<Status>) -> Boxed<'a, Flow>;
}

type Begun<'a> = Boxed<'a, Flow<Box<dyn Scope<'a> + 'a>>>;

pub(super) fn begin<'a>(layer: &Transaction, cx: &'a mut RunContext) -> Flow<Begun<'a>> {
    #[cfg(feature = "sqlite")]
    let sqlite = layer.source::<sqlx::SqlitePool>(cx);
    #[cfg(feature = "postgres")]
    let postgres = layer.source::<sqlx::PgPool>(cx);
    #[cfg(all(feature = "sqlite", feature = "postgres"))]
    return match (sqlite, postgres) {
        (Ok(pool), Err(_)) => Ok(Box::pin(Level::begin(pool, cx))),
        (Err(_), Ok(pool)) => Ok(Box::pin(Level::begin(pool, cx))),
        (Ok(_), Ok(_)) => Err("the context has both a `SqlitePool` and a `PgPool`: pick one with `Transaction::new(pool)`".into()),
        (Err(missing), Err(_)) => Err(match missing.downcast_ref::<crate::MissingValue>() {
            Some(missing) => NoPool(missing.clone()).into(),
            None => missing,
        }),
    };
    #[cfg(not(feature = "postgres"))]
    return Ok(Box::pin(Level::begin(sqlite?, cx)));
    #[cfg(not(feature = "sqlite"))]
    return Ok(Box::pin(Level::begin(postgres?, cx)));
}

#[cfg(all(feature = "sqlite", feature = "postgres"))]
#[derive(Debug, thiserror::Error)]
#[error("it needs a `SqlitePool` or a `PgPool`, and {0}")]
struct NoPool(#[source] crate::MissingValue);

/// What differs between the databases.
trait Dialect: Database<Connection: Sync> {
    const BEGIN: &str;

    /// Fails if a commit would silently roll back.
    fn check(_connection: &mut Self::Connection) -> impl Future<Output = sqlx::Result<()>> + Send {
        async { Ok(()) }
    }
}

#[cfg(feature = "sqlite")]
impl Dialect for sqlx::Sqlite {
    const BEGIN: &str = "BEGIN IMMEDIATE";
}

#[cfg(feature = "postgres")]
impl Dialect for sqlx::Postgres {
    const BEGIN: &str = "BEGIN";

    /// After any failed statement, even one that `work` ignored, `COMMIT` succeeds and saves nothing.
    async fn check(connection: &mut sqlx::PgConnection) -> sqlx::Result<()> {
        sqlx::Executor::execute(connection, "SELECT 1")
            .await
            .map(drop)
    }
}

#[cfg(feature = "sqlite")]
impl Source for sqlx::SqlitePool {}

#[cfg(feature = "postgres")]
impl Source for sqlx::PgPool {}

impl RunContext {
    /// The connection of the open SQLite transaction. See [`Transaction`].
    ///
    /// # Errors
    /// If none is open.
    #[cfg(feature = "sqlite")]
    pub fn sqlite(&mut self) -> Flow<&mut sqlx::SqliteConnection> {
        Ok(&mut Open::<sqlx::Sqlite>::of(self)?.transaction)
    }

    /// The connection of the open Postgres transaction. See [`Transaction`].
    ///
    /// # Errors
    /// If none is open.
    #[cfg(feature = "postgres")]
    pub fn postgres(&mut self) -> Flow<&mut sqlx::PgConnection> {
        Ok(&mut Open::<sqlx::Postgres>::of(self)?.transaction)
    }
}

/// The typed value that holds the open transaction.
struct Open<DB: Dialect> {
    pool: Pool<DB>,
    transaction: sqlx::Transaction<'static, DB>,
    is_in_doubt: bool,
}

impl<DB: Dialect> Open<DB> {
    fn of(cx: &mut RunContext) -> Flow<&mut Self> {
        cx.require_mut().map_err(not_open)
    }
}

struct Level<'a, DB: Dialect> {
    cx: &'a mut RunContext,
    /// What a drop must undo; `None` once finishing has begun.
    unfinished: Option<Depth<DB>>,
}

enum Depth<DB: Dialect> {
    /// With this run's own transaction on another pool, which this one hides.
    Outermost(Option<Open<DB>>),
    Savepoint,
}

impl<'a, DB: Dialect> Level<'a, DB> {
    async fn begin(pool: Pool<DB>, cx: &'a mut RunContext) -> Flow<Box<dyn Scope<'a> + 'a>> {
        let depth = match cx.get_mut::<Open<DB>>() {
            Some(open) if Arc::ptr_eq(&open.pool.connect_options(), &pool.connect_options()) => {
                DB::TransactionManager::begin(&mut open.transaction, None).await?;
                Depth::Savepoint
            }
            _ => {
                let transaction = pool.begin_with(DB::BEGIN).await?;
                Depth::Outermost(cx.insert(Open {
                    pool,
                    transaction,
                    is_in_doubt: false,
                }))
            }
        };
        Ok(Box::new(Self {
            cx,
            unfinished: Some(depth),
        }))
    }

    fn take_outermost(&mut self, hidden: Option<Open<DB>>) -> Option<Open<DB>> {
        let own = self.cx.remove();
        hidden.map(|hidden| self.cx.insert(hidden));
        own
    }

    async fn end_outermost(&mut self, hidden: Option<Open<DB>>, commit: bool) -> Flow {
        let Some(mut open) = self.take_outermost(hidden) else {
            return Ok(());
        };
        if commit {
            if open.is_in_doubt {
                return Err(IN_DOUBT.into());
            }
            DB::check(&mut open.transaction).await?;
            open.transaction.commit().await?;
        } else if !self.cx.cause().is_some_and(|cause| cause.is::<TimedOut>()) {
            // Nothing commits either way, and the run's own failure matters more than this one's.
            // After a timeout a slow statement may still be running, so the pool waits, not the caller.
            let _ = open.transaction.rollback().await;
        }
        Ok(())
    }

    async fn end_savepoint(&mut self, commit: bool) -> Flow {
        let open = Open::<DB>::of(self.cx)?;
        let was_in_doubt = std::mem::replace(&mut open.is_in_doubt, true);
        let mut released = Ok(());
        if commit {
            released = DB::TransactionManager::commit(&mut open.transaction).await;
        }
        if !commit || released.is_err() {
            DB::TransactionManager::rollback(&mut open.transaction).await?;
        }
        open.is_in_doubt = was_in_doubt;
        Ok(released?)
    }
}

impl<'a, DB: Dialect> Scope<'a> for Level<'a, DB> {
    fn context(&mut self) -> &mut RunContext {
        self.cx
    }

    fn finish(mut self: Box<Self>, result: Flow<Status>) -> Boxed<'a, Flow> {
        Box::pin(async move {
            let ended = match self.unfinished.take() {
                Some(Depth::Outermost(hidden)) => {
                    self.end_outermost(hidden, commits(&result)).await
                }
                _ => self.end_savepoint(commits(&result)).await,
            };
            result.and(ended)
        })
    }
}

impl<DB: Dialect> Drop for Level<'_, DB> {
    fn drop(&mut self) {
        match (self.unfinished.take(), self.cx.get_mut::<Open<DB>>()) {
            (Some(Depth::Outermost(hidden)), _) => drop(self.take_outermost(hidden)),
            (Some(Depth::Savepoint), Some(open)) => {
                DB::TransactionManager::start_rollback(&mut open.transaction)
            }
            _ => {}
        }
    }
}
