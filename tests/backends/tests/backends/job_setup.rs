//! `Jobs::open` beside what is already in a database, and what the worker tells logs and metrics.

use std::io::{Read, Seek};
use std::time::Duration;

use apalis_postgres::PostgresStorage;
use apalis_sqlite::SqliteStorage;
use cmdx::prelude::*;
use metrics_util::debugging::{DebugValue, DebuggingRecorder};
use sqlx::migrate::{Migration, MigrationType, Migrator};
use sqlx::postgres::PgListener;
use sqlx::sqlite::{SqliteConnectOptions, SqlitePoolOptions};
use sqlx::{SqlSafeStr, SqlitePool};

use crate::databases::{Database, Driver, Pool, on_sqlx};
use crate::workers::{Do, Queue, open_jobs, script, task, until};

on_sqlx!(
    the_jobs_of_earlier_releases_run_in_apalis_own_tables,
    an_applications_own_migrations_go_on_working,
    recoveries_retries_and_stuck_jobs_are_logged_and_counted,
);

async fn the_jobs_of_earlier_releases_run_in_apalis_own_tables(driver: Driver) {
    let database = Database::alone(driver, 2).await;
    let rows = match &database.pool {
        Pool::Sqlite(pool) => SqliteStorage::setup(pool)
            .await
            .map(|()| include_str!("../../../data/jobs-v1-sqlite.sql"))
            .unwrap(),
        Pool::Postgres(pool) => PostgresStorage::setup(pool)
            .await
            .map(|()| include_str!("../../../data/jobs-v1-postgres.sql"))
            .unwrap(),
        Pool::Rusqlite(_) => unreachable!(),
    };
    database.pool.execute(rows).await;
    let mut queue = Queue::on(database).await;
    open_jobs(&queue.database.pool).await.unwrap();
    queue.start_worker();
    queue.reaches("Done 1, Done 1").await;
    let results = queue
        .sql("SELECT CAST(last_result AS TEXT) FROM @jobs")
        .await
        .concat();
    assert!(results.contains("request-7"), "{results}");
    assert_eq!(queue.log.marks().len(), 2);
}

async fn an_applications_own_migrations_go_on_working(driver: Driver) {
    let database = Database::alone(driver, 1).await;
    let migrate = async |count: usize| {
        let tables = ["CREATE TABLE one (id TEXT)", "CREATE TABLE two (id TEXT)"]
            .into_iter()
            .zip(1..);
        let migration = |(sql, version): (&'static str, _)| {
            Migration::new(
                version,
                "own".into(),
                MigrationType::Simple,
                sql.into_sql_str(),
                false,
            )
        };
        let migrator = Migrator::with_migrations(tables.take(count).map(migration).collect());
        match &database.pool {
            Pool::Sqlite(pool) => migrator.run(pool).await.unwrap(),
            Pool::Postgres(pool) => migrator.run(pool).await.unwrap(),
            Pool::Rusqlite(_) => unreachable!(),
        }
    };
    migrate(1).await;
    let (first, second) = tokio::join!(open_jobs(&database.pool), open_jobs(&database.pool));
    first.and(second).unwrap();
    migrate(2).await;
    assert_eq!(
        database
            .strings("SELECT description FROM _sqlx_migrations")
            .await,
        ["own"; 2]
    );
}

#[tokio::test]
async fn an_applications_pragmas_and_tables_are_left_alone() {
    let files = tempfile::tempdir().unwrap();
    let open = |name| {
        let options = SqliteConnectOptions::new()
            .filename(files.path().join(name))
            .create_if_missing(true);
        Pool::Sqlite(
            SqlitePoolOptions::new()
                .max_connections(1)
                .connect_lazy_with(options),
        )
    };
    let pool = open("app.db");
    let pragmas = "SELECT synchronous || journal_mode || cache_size || temp_store
        FROM pragma_synchronous, pragma_journal_mode, pragma_cache_size, pragma_temp_store";
    let before = pool.strings(pragmas).await;
    open_jobs(&pool).await.unwrap();
    assert_eq!(pool.strings(pragmas).await, before);
    assert!(files.path().join("app.db.cmdx-undo").exists());

    let pool = open("careers.db");
    pool.execute("CREATE TABLE jobs (title TEXT); INSERT INTO jobs VALUES ('cook')")
        .await;
    assert!(
        open_jobs(&pool)
            .await
            .unwrap_err()
            .to_string()
            .contains("a table of its own")
    );
    assert_eq!(pool.strings("SELECT * FROM jobs").await, ["cook"]);
}

#[tokio::test]
async fn apaliss_own_setup_fails_on_the_tables_that_open_has_made() {
    let pool = SqlitePool::connect("sqlite::memory:").await.unwrap();
    cmdx::jobs::Jobs::open(&pool).await.unwrap();
    assert!(SqliteStorage::setup(&pool).await.is_err());
}

#[tokio::test]
async fn a_database_in_memory_has_one_set_of_undos() {
    let pool = Pool::Sqlite(SqlitePool::connect("sqlite::memory:").await.unwrap());
    let (one, other) = (
        open_jobs(&pool).await.unwrap(),
        open_jobs(&pool).await.unwrap(),
    );
    let [one, other] = [one, other].map(|jobs| jobs.undo::<Do>("undo").undo_delay(Duration::ZERO));
    let (log, gate) = (
        cmdx_tests::Log::default(),
        tokio::sync::watch::channel(true).1,
    );
    let own = log.clone();
    let context = move || {
        pool.context()
            .with(one.clone())
            .with(own.clone())
            .with(gate.clone())
    };
    let order = script!(|cx| {
        cx.on_undo_durably(task("flaky undo")).await?;
        fail!()
    });
    let _ = order.execute_in(context()).await.unwrap();
    tokio::spawn(other.run(context));
    until(async || log.marks().len() == 2).await;
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn a_listener_hears_of_a_job_however_long_its_transaction_was_open() {
    let queue = Queue::new(Driver::Postgres).await;
    let Pool::Postgres(pool) = &queue.database.pool else {
        unreachable!()
    };
    let mut listener = PgListener::connect_with(pool).await.unwrap();
    listener.listen("apalis::job::insert").await.unwrap();
    let order = script!(|cx| {
        tokio::time::sleep(Duration::from_millis(1100)).await;
        cx.enqueue("do", task("fine")).await
    });
    queue.run(order).await.into_value().unwrap();
    let heard = tokio::time::timeout(Duration::from_secs(30), listener.recv()).await;
    assert!(heard.unwrap().unwrap().payload().contains("\"do\""));
}

async fn recoveries_retries_and_stuck_jobs_are_logged_and_counted(driver: Driver) {
    let (mut file, recorder) = (tempfile::tempfile().unwrap(), DebuggingRecorder::new());
    let subscriber = tracing_subscriber::fmt()
        .with_ansi(false)
        .with_writer(file.try_clone().unwrap());
    let _guards = (
        tracing::subscriber::set_default(subscriber.finish()),
        metrics::set_default_local_recorder(&recorder),
    );
    let mut queue = Queue::new(driver).await;
    let order = script!(|cx| {
        cx.set_correlation_id("request-7");
        cx.schedule("do", task("error")).attempts(2).await
    });
    queue.run(order).await.into_value().unwrap();
    let _ = queue
        .run(script!(|cx| {
            cx.set_correlation_id("request-8");
            cx.on_undo_durably(task("flaky undo")).await?;
            fail!()
        }))
        .await;
    queue.start_worker();
    queue.reaches("Killed 2").await;
    until(async || queue.undos().await == 0).await;

    let mut text = String::new();
    file.rewind()
        .and_then(|()| file.read_to_string(&mut text))
        .unwrap();
    for (event, id) in [
        ("will be retried", "request-7"),
        ("is stuck", "request-7"),
        ("was recovered", "request-8"),
    ] {
        let field = format!("correlation_id={id:?}");
        assert!(
            text.lines()
                .any(|line| line.contains(event) && line.contains(&field)),
            "{text}"
        );
    }
    let mut counts = Vec::new();
    for (key, _, _, value) in recorder.snapshotter().snapshot().into_vec() {
        if let ("cmdx_jobs_total", DebugValue::Counter(count)) = (key.key().name(), value) {
            counts.push(format!(
                "{} {count}",
                Vec::from_iter(key.key().labels().map(|label| label.value())).join(" ")
            ));
        }
    }
    counts.sort();
    assert_eq!(
        counts,
        [
            "job do retried 1",
            "job do stuck 1",
            "undo undo recovered 1"
        ]
    );
}
