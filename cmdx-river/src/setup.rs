//! River's tables, and the connections of its worker.

use riverqueue::BoxError;
use riverqueue::database::SchemaName;
use riverqueue::migrate::PostgresMigrator;
use sqlx::PgPool;

/// River listens on one connection, and shares the rest among claiming, completing and its maintenance.
const CONNECTIONS: u32 = 6;

/// Keeps two processes from migrating at once, which River does not. The number spells "cmdxrivr".
const LOCK: &str =
    "BEGIN ISOLATION LEVEL READ COMMITTED; SELECT pg_advisory_xact_lock(7164493050694694514)";

/// A pool with the application's settings and hooks. Its jobs could hold every connection of the application's own.
pub(crate) fn pool_like(pool: &PgPool) -> PgPool {
    let options = pool
        .options()
        .clone()
        .min_connections(0)
        .max_connections(CONNECTIONS);
    options.connect_lazy_with((*pool.connect_options()).clone())
}

/// Runs the migrations that are missing. If none is, this takes no lock and needs no right to create.
pub(crate) async fn migrate(pool: &PgPool, schema: &SchemaName) -> Result<(), BoxError> {
    let pool = pool_like(pool);
    let migrator = PostgresMigrator::new(pool.clone()).with_schema(schema.clone());
    if !migrator.validate(None).await?.is_valid() {
        let lock = pool.begin_with(LOCK).await?;
        migrator.migrate_up().await?;
        lock.commit().await?;
    }
    pool.close().await;
    Ok(())
}
