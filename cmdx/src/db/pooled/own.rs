//! cmdx's own connections, beside the application's pool. The requests could hold all of that pool's, each
//! waiting for one more.
//!
//! They follow one rule. They are made with the options that the application's pool has at that moment, each
//! statement runs through [`SqlxDatabase::fetch_alone`] and so has a time limit, and a connection that is silent or
//! gives any error is closed.

use std::any::Any;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use sqlx::pool::PoolOptions;
use sqlx::{Connection, Pool};

use super::database::SqlxDatabase;
use super::writer_queue::take_turn;
use crate::db::sql::{Access, Columns, Dialect, Statement};

type Options<DB> = <<DB as sqlx::Database>::Connection as Connection>::Options;

/// Turns the application's connect options into those of an own pool.
type Adjust<DB> = Arc<dyn Fn(Options<DB>) -> Options<DB> + Send + Sync>;

/// A pool of cmdx's own, of any driver.
pub(crate) type OwnDatabase = Arc<dyn Statements>;

/// What an [`OwnPool`] does, whatever its driver.
pub(crate) trait Statements: Any + Send + Sync {
    fn dialect(&self) -> Dialect;

    /// Runs a statement that commits by itself.
    fn query(
        &self,
        statement: Statement,
        access: Access,
    ) -> BoxFuture<'_, sqlx::Result<Vec<Columns>>>;

    /// Whether a transaction's pool is on this database.
    fn covers(&self, pool: &dyn Any) -> bool;

    /// The same database through one new connection, unless only this pool can reach it.
    fn separate(&self) -> Option<OwnDatabase>;
}

/// See the [module](self).
pub(crate) struct OwnPool<DB: SqlxDatabase> {
    source: Pool<DB>,
    adjust: Adjust<DB>,
    pool: Pool<DB>,
    /// The pool among whose transactions each write takes its turn, where there is only one writer.
    writers: Pool<DB>,
    is_in_memory: bool,
}

impl<DB: SqlxDatabase> OwnPool<DB> {
    /// Up to `size` connections to the application's database, with its pool's settings and hooks. It connects on first use.
    pub(crate) fn new(source: &Pool<DB>, size: u32) -> Self {
        Self::with(source, like(source, size))
    }

    /// The same, but it keeps one connection open from now on, since a server at its limit would give it none later.
    ///
    /// Set a database up through a pool of one first. sqlx takes a connection back in the background, so even statements
    /// that follow each other would leave several open here, which the application's pool would then lack.
    #[cfg(feature = "postgres")]
    pub(crate) async fn with_reserve(source: &Pool<DB>, size: u32) -> sqlx::Result<Self> {
        let settings = settings(source, size).min_connections(1);
        let pool = settings.connect_with((*source.connect_options()).clone());
        Ok(Self::with(source, pool.await?))
    }

    fn with(source: &Pool<DB>, pool: Pool<DB>) -> Self {
        Self {
            source: source.clone(),
            adjust: Arc::new(|options| options),
            pool,
            writers: source.clone(),
            is_in_memory: false,
        }
    }

    /// Connections to another database, whose options follow from the application's. They have none of its hooks.
    pub(crate) fn beside(
        source: &Pool<DB>,
        adjust: impl Fn(Options<DB>) -> Options<DB> + Send + Sync + 'static,
    ) -> Self {
        let options = adjust((*source.connect_options()).clone());
        let pool = PoolOptions::new()
            .max_connections(2)
            .connect_lazy_with(options);
        Self {
            source: source.clone(),
            adjust: Arc::new(adjust),
            writers: pool.clone(),
            pool,
            is_in_memory: false,
        }
    }

    /// A database in memory, which only this very pool is sure to reach.
    pub(crate) fn in_memory(pool: &Pool<DB>) -> Self {
        Self {
            is_in_memory: true,
            ..Self::with(pool, pool.clone())
        }
    }

    /// The pool, once it has the application's current options, as after a password is rotated.
    pub(crate) fn current(&self) -> &Pool<DB> {
        if !self.is_in_memory {
            let options = (*self.source.connect_options()).clone();
            self.pool.set_connect_options((self.adjust)(options));
        }
        &self.pool
    }
}

/// A pool's settings and hooks, with another size. A statement of cmdx's own tests a connection, so sqlx need not.
fn settings<DB: SqlxDatabase>(pool: &Pool<DB>, size: u32) -> PoolOptions<DB> {
    let options = pool.options().clone().test_before_acquire(false);
    options.min_connections(0).max_connections(size)
}

/// A pool on the same database, which connects on first use.
fn like<DB: SqlxDatabase>(pool: &Pool<DB>, size: u32) -> Pool<DB> {
    settings(pool, size).connect_lazy_with((*pool.connect_options()).clone())
}

/// Runs a statement that commits by itself, once it is its turn among these `writers`.
pub(super) async fn query_alone<DB: SqlxDatabase>(
    pool: &Pool<DB>,
    writers: &Pool<DB>,
    statement: Statement,
    access: Access,
) -> sqlx::Result<Vec<Columns>> {
    let _turn = match DB::HAS_ONE_WRITER && access != Access::Read {
        true => Some(take_turn(writers).await?),
        false => None,
    };
    DB::fetch_alone(pool, statement, access).await
}

impl<DB: SqlxDatabase> Statements for OwnPool<DB> {
    fn dialect(&self) -> Dialect {
        DB::DIALECT
    }

    fn query(
        &self,
        statement: Statement,
        access: Access,
    ) -> BoxFuture<'_, sqlx::Result<Vec<Columns>>> {
        Box::pin(query_alone(
            self.current(),
            &self.writers,
            statement,
            access,
        ))
    }

    fn covers(&self, pool: &dyn Any) -> bool {
        pool.downcast_ref().is_some_and(|pool: &Pool<DB>| {
            let (own, other) = (self.source.connect_options(), pool.connect_options());
            Arc::ptr_eq(&own, &other) || !self.is_in_memory && DB::is_same_database(&own, &other)
        })
    }

    fn separate(&self) -> Option<OwnDatabase> {
        (!self.is_in_memory).then(|| {
            Arc::new(Self {
                source: self.source.clone(),
                adjust: Arc::clone(&self.adjust),
                pool: like(self.current(), 1),
                writers: self.writers.clone(),
                is_in_memory: false,
            }) as _
        })
    }
}
