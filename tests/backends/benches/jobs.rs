//! What a job and a durable undo cost an operation, and how fast the workers are. `benches/run jobs` runs it.

mod shared;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use apalis::prelude::{WorkerBuilder, WorkerBuilderExt};
use cmdx::{apalis::Job, jobs::Jobs, middleware::Transaction, prelude::*};
use cmdx_river::riverqueue::{
    self, BoxError, Client, InsertOpts, JobArgs, QueueConfig, WorkOutcome, Workers,
};
use serde::{Deserialize, Serialize};
use shared::{Pool, SAVE, execute};
use sqlx::PgPool;
use tokio::task::{JoinHandle, JoinSet};

const CLIENTS: u32 = 32;
const BACKLOG: usize = 2000;
const CONCURRENCY: usize = 32;

const POST: &str = "INSERT INTO outbox (queue, payload) VALUES ('mail', '{}')";

#[task]
#[derive(Clone, Serialize, Deserialize)]
struct Count;

#[task]
impl Count {
    async fn work(&mut self, runs: Arc<AtomicUsize>) {
        runs.fetch_add(1, Relaxed);
    }
}

impl JobArgs for Count {
    const KIND: &'static str = "count";
}

#[task]
#[derive(Clone, Copy)]
struct Order(Extra);

/// What an order does besides saving itself.
#[derive(Clone, Copy)]
enum Extra {
    /// A second row in the table of orders, which has no key.
    Row,
    /// A row in a table of its own, with a key and an index, as an outbox by hand has.
    OutboxRow,
    Job,
    DurableUndo,
}

#[task]
impl Order {
    register!(middleware, Transaction);

    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        match self.0 {
            Extra::Row => execute(cx, SAVE).await?,
            Extra::OutboxRow => execute(cx, POST).await?,
            Extra::Job => cx.enqueue("unserved", Count).await?,
            Extra::DurableUndo => cx.on_undo_durably(Count).await?,
        }
        execute(cx, SAVE).await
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

/// The commits a second of all clients together.
async fn commits(pool: &Pool, jobs: &Jobs, order: Order) -> anyhow::Result<f64> {
    let started = Instant::now();
    let client = |(pool, jobs): (Pool, Jobs)| async move {
        let mut count = 0.0;
        while started.elapsed() < Duration::from_secs(2) {
            order
                .execute_in(pool.context().with(jobs.clone()))
                .await?
                .into_value()?;
            count += 1.0;
        }
        anyhow::Ok(count)
    };
    let clients = JoinSet::from_iter((0..CLIENTS).map(|_| client((pool.clone(), jobs.clone()))));
    Ok(clients
        .join_all()
        .await
        .into_iter()
        .sum::<anyhow::Result<f64>>()?
        / started.elapsed().as_secs_f64())
}

/// A queue with a backlog, and the count of its runs.
struct Backlog(String, usize, Arc<AtomicUsize>);

impl Backlog {
    fn new(size: usize) -> Self {
        Self(format!("queue-{}", fastrand::u64(..)), size, Arc::default())
    }

    async fn fill(self, cx: RunContext) -> anyhow::Result<Self> {
        Fill(self.0.clone(), self.1)
            .execute_in(cx)
            .await?
            .into_value()?;
        Ok(self)
    }

    fn context(&self) -> impl Fn() -> RunContext + Clone + use<> {
        let runs = Arc::clone(&self.2);
        move || RunContext::new().with(Arc::clone(&runs))
    }

    /// The jobs a second of a worker that has just been started.
    async fn rate(&self, worker: JoinHandle<()>) -> anyhow::Result<f64> {
        let started = Instant::now();
        while self.2.load(Relaxed) < self.1 {
            anyhow::ensure!(!worker.is_finished(), "the worker has stopped");
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        worker.abort();
        Ok(self.1 as f64 / started.elapsed().as_secs_f64())
    }
}

async fn on_jobs(pool: &Pool, jobs: &Jobs, size: usize) -> anyhow::Result<f64> {
    let backlog = Backlog::new(size).fill(pool.context()).await?;
    backlog
        .rate(tokio::spawn(
            jobs.clone().job::<Count>(&backlog.0).run(backlog.context()),
        ))
        .await
}

async fn on_apalis(pool: &Pool) -> anyhow::Result<f64> {
    let backlog = Backlog::new(BACKLOG).fill(pool.context()).await?;
    let (queue, context) = (&*backlog.0, backlog.context());
    macro_rules! plain {
        ($storage:expr) => {{
            let builder = WorkerBuilder::new(queue)
                .backend($storage)
                .concurrency(CONCURRENCY);
            let worker = builder.build(move |job: Job<Count>| job.run_in(context()));
            tokio::spawn(async { worker.run().await.expect("apalis's worker has stopped") })
        }};
    }
    let worker = match pool {
        Pool::Sqlite(pool) => {
            plain!(
                apalis_sqlite::SqliteStorage::new(pool)
                    .with_config(apalis_sqlite::Config::default().queue(queue))
            )
        }
        Pool::Postgres(pool) => {
            plain!(
                apalis_postgres::PostgresStorage::new(pool)
                    .with_config(apalis_postgres::Config::default().queue(queue))
            )
        }
    };
    backlog.rate(worker).await
}

async fn on_adapter(pool: &PgPool, river: &cmdx_river::Jobs) -> anyhow::Result<f64> {
    let backlog = Backlog::new(BACKLOG)
        .fill(RunContext::new().with(pool.clone()).with(river.engine()))
        .await?;
    backlog
        .rate(tokio::spawn(
            river
                .clone()
                .job::<Count>(&backlog.0)
                .run(backlog.context()),
        ))
        .await
}

/// It claims as often as the adapter does. With River's default pause it would run ten times fewer batches.
async fn on_plain_river(pool: &PgPool) -> anyhow::Result<f64> {
    let (backlog, mut workers) = (Backlog::new(BACKLOG), Workers::new());
    let runs = Arc::clone(&backlog.2);
    workers.add_fn(move |_, _: riverqueue::Job<Count>| {
        runs.fetch_add(1, Relaxed);
        async { Ok::<_, BoxError>(WorkOutcome::Complete) }
    })?;
    let builder = Client::builder(pool.clone())
        .workers(workers)
        .fetch_cooldown(Duration::from_millis(10));
    let client = builder
        .queue(&backlog.0, QueueConfig::new(CONCURRENCY))
        .build()?;
    client
        .insert_many((0..BACKLOG).map(|_| (Count, InsertOpts::default().with_queue(&backlog.0))))
        .await?;
    let mut running = client.start()?;
    backlog
        .rate(tokio::spawn(async move {
            running.wait().await.expect("River has stopped")
        }))
        .await
}

/// The best of three rounds, in each of which every case has its turn.
async fn best<const CASES: usize>(
    round: impl AsyncFn() -> anyhow::Result<[f64; CASES]>,
) -> anyhow::Result<[f64; CASES]> {
    let mut best = [0.0_f64; CASES];
    for _ in 0..3 {
        best.iter_mut()
            .zip(round().await?)
            .for_each(|(best, rate)| *best = best.max(rate));
    }
    Ok(best)
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let files = tempfile::tempdir()?;
    println!(
        "\n| | Commits a second | with a job | the same, to an outbox row | with a durable undo | Jobs a second | to apalis's | at ten times the backlog |"
    );
    println!("|---|---|---|---|---|---|---|---|");
    for (name, pool) in Pool::both(files.path(), CLIENTS).await? {
        let jobs = pool
            .jobs()
            .await?
            .undo::<Count>("count")
            .concurrency(CONCURRENCY);
        let [own, apalis, long] = best(async || {
            Ok([
                on_jobs(&pool, &jobs, BACKLOG).await?,
                on_apalis(&pool).await?,
                on_jobs(&pool, &jobs, 10 * BACKLOG).await?,
            ])
        })
        .await?;
        let rate = async |extra| commits(&pool, &jobs, Order(extra)).await;
        let key = if matches!(pool, Pool::Postgres(_)) {
            "BIGSERIAL"
        } else {
            "INTEGER"
        };
        pool.execute(format!(
            "CREATE TABLE outbox (id {key} PRIMARY KEY, queue TEXT, payload TEXT, due TIMESTAMP DEFAULT CURRENT_TIMESTAMP);
            CREATE INDEX outbox_by_time ON outbox (queue, due)"
        ))
        .await?;
        let [row, outbox, job, undo] = best(async || {
            Ok([
                rate(Extra::Row).await?,
                rate(Extra::OutboxRow).await?,
                rate(Extra::Job).await?,
                rate(Extra::DurableUndo).await?,
            ])
        })
        .await?;
        let ratios = |ratios: &[f64]| {
            Vec::from_iter(ratios.iter().map(|ratio| format!("{ratio:.2}×"))).join(" | ")
        };
        let (orders, workers) = (
            ratios(&[job / row, job / outbox, undo / row]),
            ratios(&[own / apalis, long / own]),
        );
        println!("| {name} | {row:.0} | {orders} | {own:.0} | {workers} |");

        if let Pool::Postgres(postgres) = &pool {
            let river = cmdx_river::Jobs::open(postgres)
                .await?
                .concurrency(CONCURRENCY);
            let [adapter, plain] = best(async || {
                Ok([
                    on_adapter(postgres, &river).await?,
                    on_plain_river(postgres).await?,
                ])
            })
            .await?;
            println!(
                "\n| Jobs a second through `cmdx-river` | to a plain River worker | to `Jobs` |\n|---|---|---|"
            );
            println!(
                "| {adapter:.0} | {:.2}× | {:.2}× |",
                adapter / plain,
                adapter / own
            );
        }
    }
    Ok(())
}
