//! Jobs on Postgres, where everything is in the schema `apalis`.

use std::any::Any;
use std::sync::Arc;

use apalis_postgres::PostgresStorage;
use sqlx::PgPool;

use super::database::{Database, QueuePool, pool_like};
use super::store::{Backend, Source, Store};
use super::table::Table;
use crate::db::driver::Driver;
use futures_util::future::BoxFuture;

/// The size of the pool that writes undos, and of the worker's.
const CONNECTIONS: u32 = 4;

/// The lock keeps two processes that both find these missing from colliding. Its number spells "cmdx".
const CREATE: &str = "SELECT pg_advisory_xact_lock(1668113528);
    CREATE TABLE IF NOT EXISTS apalis.cmdx_undo_markers (id TEXT PRIMARY KEY);
    CREATE INDEX IF NOT EXISTS cmdx_jobs_by_time ON apalis.jobs (job_type, status, run_at);
    CREATE INDEX IF NOT EXISTS cmdx_jobs_done ON apalis.jobs (job_type, done_at) WHERE status = 'Done'";

impl Source for PgPool {
    fn open(&self) -> BoxFuture<'_, sqlx::Result<Arc<Store>>> {
        Box::pin(async move {
            // sqlx keeps its session's lock after a migration fails, so that connection is closed.
            let own = pool_like(self, 1);
            let made = make_tables(&own).await;
            own.close().await;
            made?;
            let pool = pool_like(self, CONNECTIONS);
            Ok(Arc::new(Store {
                main: Table(Arc::new(pool.clone())),
                undo_file: None,
                undo_writer: Table(Arc::new(pool_like(self, CONNECTIONS))),
                backend: Box::new(Postgres(pool)),
            }))
        })
    }
}

impl QueuePool for PgPool {
    fn driver(&self) -> &dyn Driver {
        self
    }

    fn on_own_connection(&self) -> Database {
        Arc::new(pool_like(self, 1))
    }
}

/// If all is there, it takes no lock and needs no right to create.
async fn make_tables(pool: &PgPool) -> sqlx::Result<()> {
    let exists = sqlx::query_scalar("SELECT to_regclass('apalis.cmdx_jobs_done') IS NOT NULL");
    let exists: bool = exists.fetch_one(pool).await?;
    if !exists || !is_migrated(pool).await? {
        PostgresStorage::setup(pool)
            .await
            .map_err(|error| match error {
                apalis_postgres::Error::Database(error) => error,
                other => sqlx::Error::Configuration(other.into()),
            })?;
    }
    if !exists {
        sqlx::raw_sql(CREATE).execute(pool).await?;
    }
    Ok(())
}

async fn is_migrated(pool: &PgPool) -> sqlx::Result<bool> {
    let applied = sqlx::query_scalar("SELECT version FROM apalis._sqlx_migrations");
    let applied: Vec<i64> = applied.fetch_all(pool).await?;
    let migrations = PostgresStorage::migrations();
    Ok(migrations
        .iter()
        .all(|known| applied.contains(&known.version)))
}

struct Postgres(PgPool);

impl Backend for Postgres {
    fn covers(&self, pool: &dyn Any) -> bool {
        let address = |pool: &PgPool| {
            let options = pool.connect_options();
            let name = options
                .get_database()
                .unwrap_or(options.get_username())
                .to_owned();
            (
                options.get_host().to_owned(),
                options.get_socket().cloned(),
                options.get_port(),
                name,
            )
        };
        pool.downcast_ref().map(address) == Some(address(&self.0))
    }

    /// Postgres frees a transaction's locks only after its commit has become visible.
    fn has_ended(&self, lock: i64) -> BoxFuture<'_, sqlx::Result<bool>> {
        let query = sqlx::query_scalar("SELECT pg_catalog.pg_try_advisory_xact_lock_shared($1)");
        Box::pin(query.bind(lock).fetch_one(&self.0))
    }

    fn delete_marked<'a>(
        &'a self,
        store: &'a Store,
        ids: &'a [String],
    ) -> BoxFuture<'a, sqlx::Result<()>> {
        Box::pin(store.main.delete_marked(ids))
    }
}
