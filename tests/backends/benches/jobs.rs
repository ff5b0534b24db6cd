//! What a durable undo costs, and how fast the worker is. `benches/run jobs` runs it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use apalis::prelude::{WorkerBuilder, WorkerBuilderExt};
use cmdx::{apalis::Job, jobs::Jobs, middleware::Transaction, prelude::*};
use serde::{Deserialize, Serialize};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode};
use sqlx::{AssertSqlSafe, Executor, PgPool, SqlitePool};

const ORDERS: usize = 500;
const BACKLOG: usize = 2000;
const CONCURRENCY: usize = 8;

#[derive(Clone)]
enum Pool {
    Sqlite(SqlitePool),
    Postgres(PgPool),
}

impl Pool {
    fn context(&self) -> RunContext {
        match self.clone() {
            Self::Sqlite(pool) => RunContext::new().with(pool),
            Self::Postgres(pool) => RunContext::new().with(pool),
        }
    }
}

#[task]
#[derive(Clone, Serialize, Deserialize)]
struct Count;

#[task]
impl Count {
    async fn work(&mut self, runs: Arc<AtomicUsize>) {
        runs.fetch_add(1, Relaxed);
    }
}

#[task]
struct Order {
    is_durable: bool,
}

#[task]
impl Order {
    register!(middleware, Transaction);

    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        match self.is_durable {
            true => cx.on_undo_durably(Count).await?,
            false => cx.on_undo(Count),
        }
        let save = "INSERT INTO orders VALUES (1)";
        match cx.get::<PgPool>() {
            Some(_) => _ = cx.postgres()?.execute(save).await?,
            None => _ = cx.sqlite()?.execute(save).await?,
        }
        Ok(())
    }
}

#[task]
struct Fill(String, usize);

#[task]
impl Fill {
    register!(middleware, Transaction);

    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        for _ in 0..self.1 {
            cx.enqueue(&self.0, Count).await?;
        }
        Ok(())
    }
}

/// The seconds that one order takes: with no `Jobs`, with `Jobs` unused, and with a durable undo.
async fn orders(pool: &Pool, jobs: &Jobs) -> anyhow::Result<[f64; 3]> {
    let mut spent = [0.0; 3];
    for turn in (0..3 * ORDERS).map(|turn| turn % 3) {
        let mut cx = pool.context();
        if turn > 0 {
            cx.insert(jobs.clone());
        }
        let started = Instant::now();
        Order {
            is_durable: turn == 2,
        }
        .execute_in(cx)
        .await?
        .into_value()?;
        spent[turn] += started.elapsed().as_secs_f64() / ORDERS as f64;
    }
    Ok(spent)
}

/// The seconds that a worker takes for a backlog: that of `jobs`, or else a plain one of apalis's.
async fn drain(pool: &Pool, jobs: Option<&Jobs>, backlog: usize) -> anyhow::Result<f64> {
    let (queue, runs) = (
        format!("queue-{}", fastrand::u64(..)),
        Arc::<AtomicUsize>::default(),
    );
    Fill(queue.clone(), backlog)
        .execute_in(pool.context())
        .await?
        .into_value()?;
    let own = Arc::clone(&runs);
    let context = move || RunContext::new().with(Arc::clone(&own));
    macro_rules! plain {
        ($storage:expr) => {{
            let builder = WorkerBuilder::new(&*queue)
                .backend($storage)
                .concurrency(CONCURRENCY);
            let worker = builder.build(move |job: Job<Count>| job.run_in(context()));
            tokio::spawn(async { worker.run().await.expect("apalis's worker has stopped") })
        }};
    }
    let started = Instant::now();
    let worker = match (jobs, pool) {
        (Some(jobs), _) => tokio::spawn(jobs.clone().job::<Count>(&queue).run(context)),
        (None, Pool::Sqlite(pool)) => plain!(
            apalis_sqlite::SqliteStorage::new(pool)
                .with_config(apalis_sqlite::Config::default().queue(&*queue))
        ),
        (None, Pool::Postgres(pool)) => plain!(
            apalis_postgres::PostgresStorage::new(pool)
                .with_config(apalis_postgres::Config::default().queue(&*queue))
        ),
    };
    while runs.load(Relaxed) < backlog {
        anyhow::ensure!(!worker.is_finished(), "the worker has stopped");
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
    worker.abort();
    Ok(started.elapsed().as_secs_f64())
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let (files, table) = (tempfile::tempdir()?, "CREATE TABLE orders (id INTEGER)");
    let options = SqliteConnectOptions::new().filename(files.path().join("shop.db"));
    let options = options
        .create_if_missing(true)
        .journal_mode(SqliteJournalMode::Wal);
    let sqlite = SqlitePool::connect_with(options).await?;
    sqlite.execute(table).await?;

    let server = PgPool::connect(&std::env::var("CMDX_POSTGRES_URL")?).await?;
    let name = format!("bench_{}", fastrand::u64(..));
    server
        .execute(AssertSqlSafe(format!("CREATE DATABASE {name}")))
        .await?;
    let postgres =
        PgPool::connect_with((*server.connect_options()).clone().database(&name)).await?;
    postgres.execute(table).await?;

    println!(
        "\n| | An order, in ms | with `Jobs` unused | with a durable undo | Jobs a second | to apalis's | Ten times the backlog |"
    );
    println!("|---|---|---|---|---|---|---|");
    for (name, jobs, pool) in [
        ("SQLite", Jobs::open(&sqlite).await?, Pool::Sqlite(sqlite)),
        (
            "Postgres",
            Jobs::open(&postgres).await?,
            Pool::Postgres(postgres),
        ),
    ] {
        let jobs = jobs.undo::<Count>("count").concurrency(CONCURRENCY);
        let (mut own, mut plain, mut long) = (f64::MAX, f64::MAX, f64::MAX);
        for _ in 0..3 {
            own = own.min(drain(&pool, Some(&jobs), BACKLOG).await?);
            plain = plain.min(drain(&pool, None, BACKLOG).await?);
            long = long.min(drain(&pool, Some(&jobs), 10 * BACKLOG).await?);
        }
        let tenfold = long / own;
        let [bare, unused, durable] = orders(&pool, &jobs).await?;
        println!(
            "| {name} | {:.2} | {:.2}× | {:.2}× | {:.0} | {:.2}× | {tenfold:.1}× |",
            bare * 1000.0,
            unused / bare,
            durable / bare,
            BACKLOG as f64 / own,
            plain / own,
        );
    }
    Ok(())
}
