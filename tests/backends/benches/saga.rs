//! Checkouts that wait for a slow remote call, under `Saga` and by hand. `benches/run jobs` runs it.

mod shared;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use cmdx::middleware::{Idempotent, Saga, Transaction};
use cmdx::{jobs::Jobs, prelude::*};
use serde::{Deserialize, Serialize};
use shared::{Pool, SAVE, execute};
use sqlx::{AssertSqlSafe, Executor};
use tokio::task::JoinSet;
use tokio::time::sleep;
use tracing_subscriber::{Layer, filter::filter_fn, layer::SubscriberExt};

const CHECKOUTS: usize = 200;
const CALL: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Way {
    Hand,
    Saga,
    Transaction,
}

#[task]
#[derive(Serialize, Deserialize)]
struct Refund(String);

#[task]
impl Refund {
    async fn work(&mut self) {}
}

#[task]
struct Checkout {
    key: u64,
    is_saga: bool,
}

#[task]
impl Checkout {
    register!(middleware, Saga::secs(60), if: |task| task.is_saga);
    register!(middleware, Transaction, unless: |task| task.is_saga);
    register!(middleware, Idempotent, with: |task| Idempotent::key(task.key).shared());

    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        cx.on_undo_durably(Refund(cx.attempt_key())).await?;
        sleep(CALL).await;
        cx.begin_transaction().await?;
        execute(cx, SAVE).await
    }
}

/// An intent row holds the key, and tells a job that is not shown here what to refund.
async fn by_hand(pool: &Pool, key: u64) -> sqlx::Result<()> {
    pool.execute(format!(
        "INSERT INTO intents VALUES ('{key}', 'pending') ON CONFLICT DO NOTHING"
    ))
    .await?;
    sleep(CALL).await;
    let done = AssertSqlSafe(format!(
        "UPDATE intents SET state = 'done' WHERE key = '{key}' AND state = 'pending'"
    ));
    macro_rules! finish {
        ($begin:expr) => {{
            let mut open = $begin.await?;
            open.execute(SAVE).await?;
            open.execute(done).await?;
            open.commit().await
        }};
    }
    match pool {
        Pool::Sqlite(pool) => finish!(pool.begin_with("BEGIN IMMEDIATE")),
        Pool::Postgres(pool) => finish!(pool.begin()),
    }
}

async fn check_out(pool: Pool, jobs: Jobs, way: Way) -> anyhow::Result<()> {
    let (key, is_saga) = (fastrand::u64(..), way == Way::Saga);
    match way {
        Way::Hand => Ok(by_hand(&pool, key).await?),
        _ => Ok(Checkout { key, is_saga }
            .execute_in(pool.context().with(jobs))
            .await?
            .into_value()?),
    }
}

/// The orders a second, and the seconds that an unrelated query takes in the middle of the calls.
async fn rush(pool: &Pool, jobs: &Jobs, way: Way) -> anyhow::Result<(f64, f64)> {
    let started = Instant::now();
    let all =
        JoinSet::from_iter((0..CHECKOUTS).map(|_| check_out(pool.clone(), jobs.clone(), way)));
    sleep(CALL * 3 / 4).await;
    let asked = Instant::now();
    pool.execute("SELECT count(*) FROM orders".into()).await?;
    let wait = asked.elapsed().as_secs_f64();
    all.join_all()
        .await
        .into_iter()
        .collect::<anyhow::Result<()>>()?;
    Ok((CHECKOUTS as f64 / started.elapsed().as_secs_f64(), wait))
}

struct Counter(Arc<AtomicUsize>);

impl<S: tracing::Subscriber> Layer<S> for Counter {
    fn on_event(&self, _: &tracing::Event<'_>, _: tracing_subscriber::layer::Context<'_, S>) {
        self.0.fetch_add(1, Relaxed);
    }
}

/// The requests that Postgres logs for one order, and the transactions among them that take an id.
async fn cost(pool: &Pool, way: Way) -> anyhow::Result<String> {
    let Pool::Postgres(postgres) = pool else {
        return Ok(" | ".into());
    };
    let logged = [("log_statement", "all"), ("client_min_messages", "log")];
    let pool = Pool::Postgres(
        sqlx::PgPool::connect_with((*postgres.connect_options()).clone().options(logged)).await?,
    );
    let jobs = pool.jobs().await?.undo::<Refund>("refund");
    // The first order of a pool also looks for expired keys.
    check_out(pool.clone(), jobs.clone(), way).await?;
    sleep(CALL / 10).await;
    let next_id = || sqlx::query_scalar::<_, i64>("SELECT txid_current()").fetch_one(postgres);
    let (before, statements) = (next_id().await?, Arc::<AtomicUsize>::default());
    let counter = Counter(Arc::clone(&statements)).with_filter(filter_fn(|event| {
        event.target() == "sqlx::postgres::notice"
    }));
    let counting = tracing::subscriber::set_default(tracing_subscriber::registry().with(counter));
    check_out(pool, jobs, way).await?;
    drop(counting);
    Ok(format!(
        "{} | {}",
        statements.load(Relaxed),
        next_id().await? - before - 1
    ))
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let files = tempfile::tempdir()?;
    println!(
        "\n| | Orders a second | to by hand | An unrelated query, in ms | Statements | Commits with a transaction id |"
    );
    println!("|---|---|---|---|---|---|");
    for (name, pool) in Pool::both(files.path(), 20).await? {
        let mut ways = vec![Way::Hand, Way::Saga];
        match &pool {
            Pool::Sqlite(pool) => Idempotent::setup(pool).await?,
            Pool::Postgres(pool) => {
                Idempotent::setup(pool).await?;
                // On SQLite these would take their turns, for 400 seconds.
                ways.push(Way::Transaction);
            }
        }
        pool.execute("CREATE TABLE intents (key TEXT PRIMARY KEY, state TEXT)".into())
            .await?;
        let (jobs, mut by_hand) = (pool.jobs().await?.undo::<Refund>("refund"), None);
        for way in ways {
            let worker = tokio::spawn(jobs.run(RunContext::new));
            let mut rounds = Vec::new();
            for _ in 0..3 {
                rounds.push(rush(&pool, &jobs, way).await?);
            }
            rounds.sort_by(|one, other| one.0.total_cmp(&other.0));
            worker.abort();
            sleep(CALL).await;
            let ((rate, wait), cost) = (rounds[1], cost(&pool, way).await?);
            let ratio = rate / *by_hand.get_or_insert(rate);
            println!(
                "| {name}, {way:?} | {rate:.1} | {ratio:.2}× | {:.1} | {cost} |",
                wait * 1000.0
            );
        }
    }
    Ok(())
}
