//! Fresh databases with one table of notes, each with a second connection to check them from.

use std::time::Duration;

use cmdx::middleware::{Idempotent, SharedConnection};
use cmdx::prelude::*;
use sqlx::postgres::{PgConnectOptions, PgPoolOptions};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous};
use sqlx::{AssertSqlSafe, Executor, PgPool, Row, SqlitePool};

/// A note about `nobody` is refused only at the commit.
const SCHEMA: &str = "
    CREATE TABLE people (name TEXT PRIMARY KEY);
    CREATE TABLE notes (body TEXT NOT NULL, about TEXT REFERENCES people DEFERRABLE INITIALLY DEFERRED)";
pub const ORPHAN: &str = "INSERT INTO notes VALUES ('orphan', 'nobody')";
const PATIENCE: Duration = Duration::from_secs(120);

pub fn note(body: &str) -> String {
    format!("INSERT INTO notes VALUES ('{body}', NULL)")
}

/// Makes an empty database on the server, and gives its URL.
pub async fn new_postgres_database() -> String {
    let (url, name) = (
        crate::service_url("CMDX_POSTGRES_URL"),
        format!("test_{}", fastrand::u64(..)),
    );
    let pool = PgPool::connect(&url).await.unwrap();
    pool.execute(AssertSqlSafe(format!("CREATE DATABASE {name}")))
        .await
        .unwrap();
    pool.close().await;
    format!("{}/{name}", url.rsplit_once('/').unwrap().0)
}

#[derive(Clone)]
pub enum Pool {
    Sqlite(SqlitePool),
    Postgres(PgPool),
    Rusqlite(SharedConnection),
}

pub struct Database {
    /// It has one connection, unless more were asked for.
    pub pool: Pool,
    other: Pool,
    _files: Option<tempfile::TempDir>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Driver {
    Sqlite,
    Postgres,
    Rusqlite,
}

impl Database {
    pub async fn new(driver: Driver) -> Self {
        Self::with_connections(driver, 1).await
    }

    pub async fn with_connections(driver: Driver, connections: u32) -> Self {
        Self::open(driver, connections, None).await
    }

    /// A database that shares nothing with other tests, not even apalis's schema.
    pub async fn alone(driver: Driver, connections: u32) -> Self {
        let url = match driver {
            Driver::Postgres => Some(new_postgres_database().await),
            _ => None,
        };
        Self::open(driver, connections, url).await
    }

    async fn open(driver: Driver, connections: u32, url: Option<String>) -> Self {
        if driver == Driver::Postgres {
            let schema = format!("test_{}", fastrand::u64(..));
            let url = url.unwrap_or_else(|| crate::service_url("CMDX_POSTGRES_URL"));
            let options: PgConnectOptions = url.parse().unwrap();
            let options = options.options([("search_path", &schema)]);
            let open = |size| {
                PgPoolOptions::new()
                    .max_connections(size)
                    .acquire_timeout(PATIENCE)
                    .connect_lazy_with(options.clone())
            };
            let other = open(1);
            other
                .execute(AssertSqlSafe(format!("CREATE SCHEMA {schema}; {SCHEMA}")))
                .await
                .unwrap();
            return Self {
                pool: Pool::Postgres(open(connections)),
                other: Pool::Postgres(other),
                _files: None,
            };
        }
        let files = tempfile::tempdir().unwrap();
        let path = files.path().join("notes.db");
        let options = SqliteConnectOptions::new()
            .filename(&path)
            .create_if_missing(true)
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(SqliteSynchronous::Off)
            .busy_timeout(PATIENCE);
        let open = |size| {
            SqlitePoolOptions::new()
                .max_connections(size)
                .acquire_timeout(PATIENCE)
                .connect_lazy_with(options.clone())
        };
        let other = open(1);
        other.execute(SCHEMA).await.unwrap();
        let pool = if driver == Driver::Sqlite {
            Pool::Sqlite(open(connections))
        } else {
            let connection = rusqlite::Connection::open(path).unwrap();
            connection
                .execute_batch("PRAGMA synchronous = OFF; PRAGMA foreign_keys = ON")
                .unwrap();
            Pool::Rusqlite(SharedConnection::new(connection))
        };
        Self {
            pool,
            other: Pool::Sqlite(other),
            _files: Some(files),
        }
    }

    /// A database that also has the table of idempotency keys.
    pub async fn with_keys(driver: Driver, connections: u32) -> Self {
        let database = Self::with_connections(driver, connections).await;
        database.pool.set_up_keys().await;
        database
    }

    pub fn context(&self) -> RunContext {
        self.pool.context()
    }

    /// Waits for the pool's connection, and checks that it is outside any transaction and writable.
    pub async fn assert_clean(&self) {
        let harmless = "BEGIN; DELETE FROM people; COMMIT";
        match &self.pool {
            Pool::Sqlite(pool) => drop(pool.execute(harmless).await.unwrap()),
            Pool::Rusqlite(shared) => {
                shared.with(|connection| connection.execute_batch(harmless).unwrap())
            }
            Pool::Postgres(pool) => {
                let row = pool
                    .fetch_one("SELECT now() = statement_timestamp()")
                    .await
                    .unwrap();
                assert!(
                    row.get::<bool, _>(0),
                    "the connection is inside a transaction"
                );
            }
        }
    }

    /// The first column of a query's rows, from the other connection.
    pub async fn strings(&self, sql: &'static str) -> Vec<String> {
        let mut strings = self.other.strings(sql).await;
        strings.sort();
        strings
    }

    /// Takes the committed notes, sorted, once the pool's connection is seen to be clean.
    pub async fn take_notes(&self) -> Vec<String> {
        self.assert_clean().await;
        self.strings("DELETE FROM notes RETURNING body").await
    }
}

impl Pool {
    pub fn context(&self) -> RunContext {
        let cx = RunContext::new().with(self.clone());
        match self.clone() {
            Self::Sqlite(pool) => cx.with(pool),
            Self::Postgres(pool) => cx.with(pool),
            Self::Rusqlite(connection) => cx.with(connection),
        }
    }

    /// Runs a statement outside any run.
    pub async fn execute(&self, sql: impl Into<String>) {
        let sql = sql.into();
        match self {
            Self::Sqlite(pool) => _ = pool.execute(AssertSqlSafe(sql)).await.unwrap(),
            Self::Postgres(pool) => _ = pool.execute(AssertSqlSafe(sql)).await.unwrap(),
            Self::Rusqlite(shared) => {
                shared.with(|connection| connection.execute_batch(&sql).unwrap())
            }
        }
    }

    /// The first column of a statement's rows, outside any run.
    pub async fn strings(&self, sql: impl Into<String>) -> Vec<String> {
        let sql = AssertSqlSafe(sql.into());
        match self {
            Self::Sqlite(pool) => sqlx::query_scalar(sql).fetch_all(pool).await.unwrap(),
            Self::Postgres(pool) => sqlx::query_scalar(sql).fetch_all(pool).await.unwrap(),
            Self::Rusqlite(_) => unreachable!(),
        }
    }

    pub async fn set_up_keys(&self) {
        match self {
            Self::Sqlite(pool) => Idempotent::setup(pool).await.unwrap(),
            Self::Postgres(pool) => Idempotent::setup(pool).await.unwrap(),
            Self::Rusqlite(connection) => Idempotent::setup(connection).unwrap(),
        }
    }

    pub fn transaction(&self) -> cmdx::middleware::Transaction {
        match self.clone() {
            Self::Sqlite(pool) => cmdx::middleware::Transaction::new(pool),
            Self::Postgres(pool) => cmdx::middleware::Transaction::new(pool),
            Self::Rusqlite(connection) => cmdx::middleware::Transaction::new(connection),
        }
    }
}

/// Runs a statement in the open transaction of the context's [`Pool`].
pub async fn execute(cx: &mut RunContext, sql: impl Into<String>) -> Flow {
    let driver = match cx.require()? {
        Pool::Sqlite(_) => Driver::Sqlite,
        Pool::Postgres(_) => Driver::Postgres,
        Pool::Rusqlite(_) => Driver::Rusqlite,
    };
    execute_on(driver, cx, sql).await
}

/// [`execute`], with no look-up in the context.
pub async fn execute_on(driver: Driver, cx: &mut RunContext, sql: impl Into<String>) -> Flow {
    let sql = sql.into();
    match driver {
        Driver::Sqlite => _ = cx.sqlite()?.execute(AssertSqlSafe(sql)).await?,
        Driver::Postgres => _ = cx.postgres()?.execute(AssertSqlSafe(sql)).await?,
        Driver::Rusqlite => cx.rusqlite()?.execute_batch(&sql)?,
    }
    Ok(())
}

/// Compiles a suite once for each driver, with the `run` and `step` that suit it.
macro_rules! on_each_driver {
    ($suite:ident) => {
        mod sqlite {
            use super::*;
            const DRIVER: Driver = Driver::Sqlite;
            $crate::databases::task_macros!(($) async);
            $suite!();
        }

        mod postgres {
            use super::*;
            const DRIVER: Driver = Driver::Postgres;
            $crate::databases::task_macros!(($) async);
            $suite!(#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]);
        }

        mod rusqlite {
            use super::*;
            const DRIVER: Driver = Driver::Rusqlite;
            $crate::databases::task_macros!(($) sync);
            $suite!();
        }
    };
}

/// `works!(Name { statements } -> Value)` forwards `work` to the task's `async fn body`.
macro_rules! task_macros {
    (($d:tt) async) => {
        macro_rules! works {
                            ($name:ident { $d($d items:tt)* } -> $value:ty) => {
                                #[task]
                                impl $name {
                                    $d($d items)*
                                    async fn work(&mut self, cx: &mut RunContext) -> Flow<$value> {
                                        self.body(cx).await
                                    }
                                }
                            };
                        }

        fn run<T: AsyncTask>(
            task: T,
            cx: RunContext,
        ) -> impl Future<Output = Result<Outcome<T>, cmdx::Error>> {
            task.execute_in(cx)
        }

        #[allow(dead_code)]
        fn step<'a, T: AsyncTask + cmdx::Step<V> + 'a, V: 'a>(
            cx: &'a mut RunContext,
            task: T,
        ) -> futures_util::future::BoxFuture<'a, Flow<V>> {
            cx.step_async(task) }

        #[allow(dead_code)]
        async fn nested<T: AsyncTask>(cx: &mut RunContext, task: T) -> Result<Outcome<T>, cmdx::Error> { cx.run_async(task).await }
    };
    (($d:tt) sync) => {
        macro_rules! works {
                            ($name:ident { $d($d items:tt)* } -> $value:ty) => {
                                #[task]
                                impl $name {
                                    $d($d items)*
                                    fn work(&mut self, cx: &mut RunContext) -> Flow<$value> {
                                        pollster::block_on(self.body(cx))
                                    }
                                }
                            };
                        }

        async fn run<T: SyncTask>(task: T, cx: RunContext) -> Result<Outcome<T>, cmdx::Error> {
            task.execute_in(cx)
        }

        #[allow(dead_code)]
        fn step<T: SyncTask + cmdx::Step<V>, V>(
            cx: &mut RunContext,
            task: T,
        ) -> std::future::Ready<Flow<V>> {
            std::future::ready(cx.step(task)) }

        #[allow(dead_code)]
        async fn nested<T: SyncTask>(cx: &mut RunContext, task: T) -> Result<Outcome<T>, cmdx::Error> { cx.run(task) }
    };
}

/// Makes a test on SQLite and one on Postgres from each `async fn(Driver)` that is named.
macro_rules! on_sqlx {
    ($($name:ident),+ $(,)?) => {
        mod sqlite {
            $(#[tokio::test]
            async fn $name() {
                super::$name($crate::databases::Driver::Sqlite).await;
            })+
        }

        mod postgres {
            $(#[tokio::test]
            #[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
            async fn $name() {
                super::$name($crate::databases::Driver::Postgres).await;
            })+
        }
    };
}

pub(crate) use {on_each_driver, on_sqlx, task_macros};
