//! cmdx's own connections, beside the application's pool. The requests could hold all of that pool's, each
//! waiting for one more.
//!
//! They follow one rule. They are made with the options that the application's pool has at that moment, each
//! statement runs through [`SqlxDatabase::fetch_alone`] and so has a time limit, and a connection that is silent or
//! gives any error is closed.

use std::any::Any;
use std::sync::Arc;

use futures_util::future::BoxFuture;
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
    /// Up to `size` connections to the application's database, with its pool's settings and hooks. It keeps `reserved`
    /// of them open, since a server at its limit would give it none later.
    pub(crate) fn new(source: &Pool<DB>, reserved: u32, size: u32) -> Self {
        Self {
            source: source.clone(),
            adjust: Arc::new(|options| options),
            pool: like(source, reserved, size),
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
        let pool = sqlx::pool::PoolOptions::new()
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
            source: pool.clone(),
            adjust: Arc::new(|options| options),
            pool: pool.clone(),
            writers: pool.clone(),
            is_in_memory: true,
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

/// A pool with the same settings and hooks, which connects on first use. A statement of its own tests a connection.
fn like<DB: SqlxDatabase>(pool: &Pool<DB>, reserved: u32, size: u32) -> Pool<DB> {
    let options = pool.options().clone().test_before_acquire(false);
    let options = options.min_connections(reserved).max_connections(size);
    options.connect_lazy_with((*pool.connect_options()).clone())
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
                pool: like(self.current(), 0, 1),
                writers: self.writers.clone(),
                is_in_memory: false,
            }) as _
        })
    }
}
