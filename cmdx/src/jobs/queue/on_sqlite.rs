//! Jobs on SQLite. The operation's transaction holds the only write lock, so undos go in a second file.

use std::any::Any;
use std::sync::{Arc, Weak};

use apalis_sqlite::SqliteStorage;
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous};
use sqlx::{Connection, SqliteConnection, SqlitePool};
use tokio::sync::Mutex;

use super::database::{Database, QueuePool, pool_like};
use super::store::{Backend, Source, Store};
use super::table::Table;
use crate::db::driver::Driver;
use crate::db::pooled::writer_queue::{Turn, take_turn};
use crate::db::sql::Statement;
use futures_util::future::BoxFuture;

const CREATE: &str = "
    CREATE TABLE IF NOT EXISTS main.cmdx_undo_markers (id TEXT PRIMARY KEY) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS main.cmdx_undo_probes (id INTEGER PRIMARY KEY, count INTEGER NOT NULL);
    CREATE INDEX IF NOT EXISTS main.cmdx_jobs_done ON Jobs (job_type, status, done_at) WHERE status = 'Done'";

/// The store of each pool that is in memory. Two stores on one database would each delete the other's markers.
static IN_MEMORY: Mutex<Vec<(usize, Weak<Store>)>> = Mutex::const_new(Vec::new());

impl Source for SqlitePool {
    fn open(&self) -> BoxFuture<'_, sqlx::Result<Arc<Store>>> {
        Box::pin(async move {
            let path =
                sqlx::query_scalar("SELECT file FROM pragma_database_list WHERE name = 'main'");
            let path: String = path.fetch_one(self).await?;
            if !path.is_empty() {
                return open_with(self, Some(path)).await;
            }
            let (mut stores, source) = (IN_MEMORY.lock().await, self.address());
            stores.retain(|(_, store)| store.strong_count() > 0);
            let mut known = stores.iter().filter(|(other, _)| *other == source);
            if let Some(store) = known.find_map(|(_, store)| store.upgrade()) {
                return Ok(store);
            }
            let store = open_with(self, None).await?;
            stores.push((source, Arc::downgrade(&store)));
            Ok(store)
        })
    }
}

/// A pool on a database that lets one connection write at a time.
struct OneWriter {
    pool: SqlitePool,
    /// The pool among whose transactions each write takes its turn.
    writers: SqlitePool,
    is_in_memory: bool,
}

impl QueuePool for OneWriter {
    fn driver(&self) -> &dyn Driver {
        &self.pool
    }

    fn is_in_memory(&self) -> bool {
        self.is_in_memory
    }

    fn on_own_connection(&self) -> Database {
        let pool = pool_like(&self.pool, 1);
        Arc::new(Self {
            writers: pool.clone(),
            pool,
            is_in_memory: false,
        })
    }

    fn take_turn(&self) -> BoxFuture<'_, sqlx::Result<Option<Turn>>> {
        Box::pin(async { take_turn(&self.writers).await.map(Some) })
    }
}

/// Opens the store of the database at `path`, or of one in memory.
async fn open_with(own: &SqlitePool, path: Option<String>) -> sqlx::Result<Arc<Store>> {
    let is_in_memory = path.is_none();
    let options = match path {
        Some(path) => SqliteConnectOptions::new()
            .filename(path + ".cmdx-undo")
            .create_if_missing(true)
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(SqliteSynchronous::Full),
        None => "sqlite::memory:".parse()?,
    };
    let database = |pool: SqlitePool, writers: &SqlitePool| -> Database {
        Arc::new(OneWriter {
            pool,
            writers: writers.clone(),
            is_in_memory,
        })
    };
    make_tables(own).await?;
    let keeper = SqliteConnection::connect_with(&options).await?;
    let undo_file = SqlitePoolOptions::new()
        .max_connections(2)
        .connect_lazy_with(options);
    make_tables(&undo_file).await?;
    let (main, barrier) = match is_in_memory {
        true => (own.clone(), own.clone()),
        false => (pool_like(own, 2), pool_like(own, 1)),
    };
    if !is_in_memory {
        let options = (*own.connect_options()).clone();
        barrier.set_connect_options(options.synchronous(SqliteSynchronous::Full));
    }
    let undo_file = Table(database(undo_file.clone(), &undo_file));
    Ok(Arc::new(Store {
        main: Table(database(main, own)),
        undo_file: Some(undo_file.clone()),
        undo_writer: undo_file,
        backend: Box::new(Sqlite {
            own: own.clone(),
            barrier: database(barrier, own),
            _keeper: Mutex::new(keeper),
        }),
    }))
}

/// Applies apalis's migrations, and notes them in a table of cmdx's. apalis's own `setup` would change
/// the pool's pragmas, and note them in sqlx's default table, where the application keeps its own.
async fn make_tables(pool: &SqlitePool) -> sqlx::Result<()> {
    let _turn = take_turn(pool).await?;
    let mut transaction = pool.begin_with("BEGIN IMMEDIATE").await?;
    let notes = "CREATE TABLE IF NOT EXISTS main.cmdx_job_migrations (checksum BLOB PRIMARY KEY)";
    sqlx::raw_sql(notes).execute(&mut *transaction).await?;
    let tables = sqlx::query_scalar("SELECT lower(name) FROM main.sqlite_schema");
    let tables: Vec<String> = tables.fetch_all(&mut *transaction).await?;
    let has = |table: &str| tables.iter().any(|name| name == table);
    let applied = match has("_sqlx_migrations") {
        true => {
            "SELECT checksum FROM cmdx_job_migrations UNION SELECT checksum FROM _sqlx_migrations"
        }
        false => "SELECT checksum FROM cmdx_job_migrations",
    };
    let applied: Vec<Vec<u8>> = sqlx::query_scalar(applied)
        .fetch_all(&mut *transaction)
        .await?;
    let migrations = SqliteStorage::migrations();
    let missing = migrations
        .iter()
        .filter(|known| !applied.iter().any(|other| **other == *known.checksum));
    let missing = Vec::from_iter(missing);
    if missing.len() == migrations.iter().len() && (has("jobs") || has("workers")) {
        let clash = "the queue needs the tables `Jobs` and `Workers`, and the database has a table of its own with such a name";
        return Err(sqlx::Error::Configuration(clash.into()));
    }
    for migration in missing {
        sqlx::raw_sql(migration.sql.clone())
            .execute(&mut *transaction)
            .await?;
        let note = sqlx::query("INSERT INTO cmdx_job_migrations VALUES ($1)");
        note.bind(&*migration.checksum)
            .execute(&mut *transaction)
            .await?;
    }
    sqlx::raw_sql(CREATE).execute(&mut *transaction).await?;
    transaction.commit().await
}

struct Sqlite {
    /// The application's pool.
    own: SqlitePool,
    /// The application's database, with `synchronous=FULL`.
    barrier: Database,
    /// A second database that is in memory lasts as long as a connection to it does.
    _keeper: Mutex<SqliteConnection>,
}

impl Sqlite {
    /// Commits a write to the application's file, after which each earlier transaction is on disk or gone
    /// for good. The lock alone would not do: a writer that was killed inside its fsync leaves a commit
    /// that appears only after the next crash, unless another is written over it.
    async fn write_through(&self) -> sqlx::Result<()> {
        let sql = "INSERT INTO main.cmdx_undo_probes VALUES (1, 1) ON CONFLICT DO UPDATE SET count = count + 1";
        self.barrier
            .write(Statement(sql.into(), Vec::new()))
            .await
            .map(drop)
    }
}

impl Backend for Sqlite {
    fn covers(&self, pool: &dyn Any) -> bool {
        let file = |pool: &SqlitePool| pool.connect_options().get_filename().to_owned();
        pool.downcast_ref().is_some_and(|pool: &SqlitePool| {
            pool.address() == self.own.address()
                || (!self.barrier.is_in_memory() && file(pool) == file(&self.own))
        })
    }

    fn has_ended(&self, _: i64) -> BoxFuture<'_, sqlx::Result<bool>> {
        let is_busy = |code: &str| code.parse::<u32>().is_ok_and(|code| code & 0xff == 5);
        Box::pin(async move {
            match self.write_through().await {
                Err(sqlx::Error::PoolTimedOut) => Ok(false),
                Err(sqlx::Error::Database(error))
                    if error.code().as_deref().is_some_and(is_busy) =>
                {
                    Ok(false)
                }
                result => result.map(|()| true),
            }
        })
    }

    /// A power cut must not take back a commit whose undos have been deleted.
    fn delete_marked<'a>(
        &'a self,
        store: &'a Store,
        ids: &'a [String],
    ) -> BoxFuture<'a, sqlx::Result<()>> {
        Box::pin(async move {
            self.write_through().await?;
            store.undos().delete(ids).await?;
            store.main.delete_markers(ids).await
        })
    }
}
