//! Jobs on Postgres, where everything is in the schema `apalis`.

use std::sync::Arc;

use apalis_postgres::PostgresStorage;
use futures_util::future::BoxFuture;
use sqlx::{AssertSqlSafe, Connection, Executor, PgConnection, PgPool, Postgres};

use super::store::{Source, Store};
use super::table::{Table, ids};
use crate::db::drivers::postgres::alone::refuse_shared_statements;
use crate::db::pooled::own::OwnPool;
use crate::db::pooled::patience::{LONG_PATIENCE, within};
use crate::db::sql::SETUP_LOCK;
use crate::jobs::engine::fence::{Fence, Tables};

/// The size of the pool that writes undos, and of the worker's.
const CONNECTIONS: u32 = 4;

const CREATE: &str = "
    CREATE TABLE IF NOT EXISTS apalis.cmdx_undo_markers (id TEXT PRIMARY KEY);
    CREATE INDEX IF NOT EXISTS cmdx_jobs_by_time ON apalis.jobs (job_type, status, run_at);
    CREATE INDEX IF NOT EXISTS cmdx_jobs_done ON apalis.jobs (job_type, done_at) WHERE status = 'Done'";

/// apalis's migrations replace a function `generate_ulid()` in the current schema, and drop the one in `public`. So
/// the application's own go by another name meanwhile, which what depends on them does not notice.
const HIDE_FUNCTIONS: &str = "DO $$ DECLARE own regprocedure; BEGIN
    FOR own IN SELECT proc.oid FROM pg_proc AS proc JOIN pg_namespace AS space ON space.oid = pronamespace
        WHERE proname = 'generate_ulid' AND pronargs = 0 AND nspname IN ('public', current_schema()) AND nspname <> 'apalis'
    LOOP EXECUTE format('ALTER FUNCTION %s RENAME TO cmdx_hidden_generate_ulid', own); END LOOP;
END $$";

const RESTORE_FUNCTIONS: &str = "DO $$ DECLARE space regnamespace; BEGIN
    FOR space IN SELECT pronamespace FROM pg_proc WHERE proname = 'cmdx_hidden_generate_ulid' LOOP
        EXECUTE format('DROP FUNCTION IF EXISTS %s.generate_ulid()', space);
        EXECUTE format('ALTER FUNCTION %s.cmdx_hidden_generate_ulid() RENAME TO generate_ulid', space);
    END LOOP;
END $$";

impl Source for PgPool {
    fn open(&self) -> BoxFuture<'_, sqlx::Result<Arc<Store>>> {
        Box::pin(async move {
            set_up(Arc::new(OwnPool::new(self, 1))).await?;
            let undo_writer = Table(Arc::new(OwnPool::with_reserve(self, CONNECTIONS).await?));
            let main = Table(Arc::new(OwnPool::new(self, CONNECTIONS)));
            let fence = Fence::new(Tables {
                database: Arc::clone(&main.0),
                schema: "apalis".into(),
                has_markers: true,
                undo_file: None,
                cursor: Default::default(),
            });
            Ok(Arc::new(Store {
                main,
                undo_file: None,
                undo_writer,
                fence,
            }))
        })
    }
}

/// Refuses a database that is not safe, and makes what it lacks.
async fn set_up(own: Arc<OwnPool<Postgres>>) -> sqlx::Result<()> {
    refuse_shared_statements(own.current()).await?;
    let missing = Missing::find(&Table(own.clone())).await?;
    if missing.has_any() {
        let connection = own.current().acquire().await?.detach();
        within(LONG_PATIENCE, missing.make(connection)).await?;
    }
    Ok(())
}

/// What a database lacks. If it lacks nothing, opening takes no lock and needs no right to create.
struct Missing {
    migrations: bool,
    indexes: bool,
    fence: bool,
}

impl Missing {
    async fn find(table: &Table) -> sqlx::Result<Self> {
        let names = ["_sqlx_migrations", "cmdx_jobs_done", "cmdx_undo_fences"];
        let exist = names.map(|name| format!("CAST(to_regclass('apalis.{name}') AS TEXT)"));
        let row = table
            .read(format!("SELECT {}", exist.join(", ")), [])
            .await?
            .pop();
        let lacks = |column| row.as_ref().is_none_or(|row| row.bytes(column).is_empty());
        let applied = match lacks(0) {
            true => Vec::new(),
            false => ids(table
                .read(
                    "SELECT CAST(version AS TEXT) FROM apalis._sqlx_migrations".into(),
                    [],
                )
                .await?),
        };
        let migrations = PostgresStorage::migrations()
            .iter()
            .any(|known| !applied.contains(&known.version.to_string()));
        Ok(Self {
            migrations,
            indexes: lacks(1),
            fence: lacks(2),
        })
    }

    fn has_any(&self) -> bool {
        self.migrations || self.indexes || self.fence
    }

    /// All is made in one transaction, since the lock of sqlx's own migrator is a session's, which a pooler would lose.
    fn make(self, mut connection: PgConnection) -> BoxFuture<'static, sqlx::Result<()>> {
        Box::pin(async move {
            let begin = format!("BEGIN ISOLATION LEVEL READ COMMITTED; {SETUP_LOCK}");
            let mut open = connection.begin_with(AssertSqlSafe(begin)).await?;
            if self.migrations {
                open.execute(HIDE_FUNCTIONS).await?;
                let mut migrator = PostgresStorage::migrations();
                migrator
                    .set_locking(false)
                    .run_direct(None, &mut *open, false)
                    .await?;
                open.execute(RESTORE_FUNCTIONS).await?;
            }
            if self.indexes {
                open.execute(CREATE).await?;
            }
            open.execute(AssertSqlSafe(Fence::create("apalis"))).await?;
            open.commit().await
        })
    }
}
