//! Jobs on SQLite. The operation's transaction holds the only write lock, so undos go in a second file.

use std::path::Path;
use std::sync::{Arc, Weak};

use apalis_sqlite::SqliteStorage;
use futures_util::future::BoxFuture;
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous};
use sqlx::{AssertSqlSafe, Sqlite, SqlitePool};
use tokio::sync::Mutex;

use super::store::{Source, Store};
use super::table::Table;
use crate::db::driver::Driver;
use crate::db::pooled::own::OwnPool;
use crate::db::pooled::writer_queue::take_turn;
use crate::jobs::engine::fence::{Fence, Tables};

const CREATE: &str = "
    CREATE TABLE IF NOT EXISTS main.cmdx_undo_markers (id TEXT PRIMARY KEY) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS main.cmdx_undo_probes (id INTEGER PRIMARY KEY, count INTEGER NOT NULL);
    CREATE TABLE IF NOT EXISTS main.cmdx_undo_sweeps (id INTEGER PRIMARY KEY, count INTEGER NOT NULL);
    INSERT OR IGNORE INTO main.cmdx_undo_sweeps VALUES (1, 0);
    CREATE INDEX IF NOT EXISTS main.cmdx_jobs_done ON Jobs (job_type, status, done_at) WHERE status = 'Done'";

const OLD_FILE: &str = "the undo file is older than its database, so this undo's operation may have committed: \
                        retry it if that did not, and otherwise dismiss it";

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

/// Opens the store of the database at `path`, or of one in memory.
async fn open_with(own: &SqlitePool, path: Option<String>) -> sqlx::Result<Arc<Store>> {
    make_tables(own).await?;
    // The fence syncs its connection to disk, which the worker's other statements are not to pay for.
    let (main, fence, undo_file) = match path {
        Some(path) => (
            OwnPool::new(own, 2),
            OwnPool::new(own, 1),
            open_undo_file(own, &path).await?,
        ),
        None => {
            // A database in memory lasts as long as a connection to it does.
            let options = SqlitePoolOptions::new()
                .max_connections(2)
                .idle_timeout(None)
                .max_lifetime(None);
            let second = options
                .test_before_acquire(false)
                .connect("sqlite::memory:")
                .await?;
            make_tables(&second).await?;
            (
                OwnPool::in_memory(own),
                OwnPool::in_memory(own),
                OwnPool::in_memory(&second),
            )
        }
    };
    let (main, undo_file) = (Table(Arc::new(main)), Table(Arc::new(undo_file)));
    hold_undos_of_old_file(&main, &undo_file).await?;
    let fence = Fence::new(Tables {
        database: Arc::new(fence),
        schema: "main".into(),
        has_markers: true,
        undo_file: Some(Arc::clone(&undo_file.0)),
        cursor: Default::default(),
    });
    Ok(Arc::new(Store {
        main,
        undo_file: Some(undo_file.clone()),
        undo_writer: undo_file,
        fence,
    }))
}

/// The second file has the payloads of undos, so it gets the database's permissions and connect options.
async fn open_undo_file(own: &SqlitePool, database: &str) -> sqlx::Result<OwnPool<Sqlite>> {
    let path = format!("{database}.cmdx-undo");
    copy_permissions(Path::new(database), &path)?;
    let open = async |inherits: bool| {
        let path = path.clone();
        let file = OwnPool::beside(own, move |options| {
            let options = if inherits {
                options
            } else {
                SqliteConnectOptions::new()
            };
            options
                .filename(&path)
                .journal_mode(SqliteJournalMode::Wal)
                .synchronous(SqliteSynchronous::Full)
        });
        make_tables(file.current()).await.map(|()| file)
    };
    match open(true).await {
        // An earlier release made the file with no options, so under an encryption key it is "not a database".
        Err(sqlx::Error::Database(error)) if error.code().is_some_and(|code| code == "26") => {
            open(false).await
        }
        opened => opened,
    }
}

/// Makes the file if it is missing. One that exists is never opened, since closing it would drop SQLite's locks.
fn copy_permissions(database: &Path, path: &str) -> std::io::Result<()> {
    let (permissions, mut options) = (database.metadata()?.permissions(), std::fs::File::options());
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    match options.write(true).create_new(true).open(path) {
        Err(error) if error.kind() != std::io::ErrorKind::AlreadyExists => return Err(error),
        _ => {}
    }
    // Only a file's owner may change this, and another user's process may have made it.
    for suffix in ["", "-wal", "-shm"] {
        let _ = std::fs::set_permissions(format!("{path}{suffix}"), permissions.clone());
    }
    Ok(())
}

/// If the database has seen a sweep that the undo file has not, the rows that cancelled the file's undos may be gone.
async fn hold_undos_of_old_file(main: &Table, undo_file: &Table) -> sqlx::Result<()> {
    let sweeps = async |table: &Table| {
        let rows = table
            .read(
                "SELECT CAST(count AS TEXT) FROM main.cmdx_undo_sweeps".into(),
                [],
            )
            .await?;
        Ok::<_, sqlx::Error>(rows.first().map_or(0, |row| row.number::<i64>(0)))
    };
    let known = sweeps(main).await?;
    if sweeps(undo_file).await? < known {
        let hold = "UPDATE main.Jobs SET status = 'Killed', lock_by = NULL, last_result = json_object('Err', $1)
            WHERE (SELECT count FROM main.cmdx_undo_sweeps) < $2 RETURNING id";
        let held = undo_file
            .write(hold.into(), [OLD_FILE.into(), known.into()])
            .await?
            .len();
        undo_file
            .write(
                "UPDATE main.cmdx_undo_sweeps SET count = max(count, $1)".into(),
                [known.into()],
            )
            .await?;
        if held > 0 {
            crate::support::log::log!(
                ERROR,
                "{held} undos are stuck, since the undo file is older than its database"
            );
        }
    }
    Ok(())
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
    sqlx::raw_sql(AssertSqlSafe(Fence::create("main")))
        .execute(&mut *transaction)
        .await?;
    transaction.commit().await
}
