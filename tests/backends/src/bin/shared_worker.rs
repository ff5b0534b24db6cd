//! `shared_worker URL QUEUE NAME`: a worker on SQLite, Postgres or Redis that prints each job's end.
//! Named `doomed`, its jobs never end. Named `producer`, it first commits a job, and then only waits.

use std::time::Duration;

use anyhow::Context;
use apalis::prelude::WorkerBuilder;
use cmdx::apalis::Job;
use cmdx::middleware::Transaction;
use cmdx::prelude::*;
use cmdx_backend_tests::{Act, Hangs};

/// Enqueues its act, and fails if that is `rolled back`.
#[task]
struct Produce(String, &'static str);

#[task]
impl Produce {
    register!(middleware, Transaction);

    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        cx.set_correlation_id(self.1);
        cx.enqueue(&self.0, Act(self.1.to_owned())).await?;
        if self.1 == "rolled back" {
            fail!()
        } else {
            Ok(())
        }
    }
}

async fn produce<P: Clone + Send + Sync + 'static>(pool: &P, queue: &str) -> anyhow::Result<()> {
    for act in ["rolled back", "committed"] {
        let _ = Produce(queue.to_owned(), act)
            .execute_in(RunContext::new().with(pool.clone()))
            .await?;
    }
    println!("produced");
    std::future::pending().await
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [url, queue, name] = <[String; 3]>::try_from(arguments)
        .ok()
        .context("three arguments")?;
    let hangs = Hangs(name == "doomed");
    let handler = move |job: Job<Act>| async move {
        let result = job.run_in(RunContext::new().with(hangs)).await;
        match &result {
            Ok(report) => println!("{}", report.correlation_id().unwrap_or_default()),
            Err(error) => println!("{error}"),
        }
        result
    };
    macro_rules! serve {
        ($storage:expr, $config:ty) => {{
            let config = <$config>::default()
                .queue(&*queue)
                .heartbeat_interval(Duration::from_secs(1));
            let backend = $storage.with_config(config.missed_heartbeats(3));
            WorkerBuilder::new(format!("{queue}-{name}"))
                .backend(backend)
                .build(handler)
                .run()
                .await?
        }};
    }
    if url.starts_with("redis") {
        serve!(
            apalis_redis::RedisStorage::new(apalis_redis::connect(url).await?),
            apalis_redis::Config
        );
    } else if url.starts_with("postgres") {
        let pool = sqlx::PgPool::connect(&url).await?;
        apalis_postgres::PostgresStorage::setup(&pool).await?;
        if name == "producer" {
            produce(&pool, &queue).await?;
        }
        serve!(
            apalis_postgres::PostgresStorage::new(&pool),
            apalis_postgres::Config
        );
    } else {
        let pool = cmdx_backend_tests::open(url.as_ref()).await?;
        if name == "producer" {
            produce(&pool, &queue).await?;
        }
        serve!(
            apalis_sqlite::SqliteStorage::new(&pool),
            apalis_sqlite::Config
        );
    }
    Ok(())
}
