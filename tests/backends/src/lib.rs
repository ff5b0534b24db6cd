//! What the tests share with the processes that they start.

pub mod river;

use std::path::Path;
use std::time::Duration;

use apalis::prelude::WorkerBuilder;
use apalis_sqlite::{Config, SqlitePool, SqliteStorage};
use cmdx::apalis::Job;
use cmdx::prelude::*;
use serde::{Deserialize, Serialize};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode};

/// Whether a worker's jobs never end, so that it can be killed in the middle of one.
#[derive(Clone, Copy)]
pub struct Hangs(pub bool);

/// A job that ends as its text says.
#[task]
#[derive(Clone, Serialize, Deserialize)]
pub struct Act(pub String);

#[task]
impl Act {
    register!(before_execution, |task| match &*task.0 {
        "raise" => Flow::Err("the hook broke".into()),
        _ => Ok(()),
    });
    register!(middleware, async |_, _, _| Ok(()), if: |task| task.0 == "forget");

    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        if cx.require::<Hangs>()?.0 {
            println!("started {}", self.0);
            std::future::pending::<()>().await;
        }
        match &*self.0 {
            "skip" => skip!("not needed"),
            "refuse" => fail!("refused"),
            "wait" => fail!("too soon", retry_after: 0),
            "error" => Err("connection reset".into()),
            _ => Ok(()),
        }
    }
}

/// Opens the queue's database.
pub async fn open(path: &Path) -> anyhow::Result<SqlitePool> {
    let options = SqliteConnectOptions::new()
        .filename(path)
        .create_if_missing(true);
    let pool = SqlitePool::connect_with(options.journal_mode(SqliteJournalMode::Wal)).await?;
    SqliteStorage::setup(&pool).await?;
    Ok(pool)
}

/// The queue's settings, with heartbeats that soon show a dead worker.
pub fn config() -> Config {
    Config::default()
        .queue("acts")
        .heartbeat_interval(Duration::from_secs(1))
        .missed_heartbeats(3)
}

/// Runs a worker for ever.
pub async fn serve(name: String, pool: SqlitePool, hangs: Hangs) -> anyhow::Result<()> {
    let queue = SqliteStorage::new(&pool).with_config(config());
    let handler = move |job: Job<Act>| job.run_in(RunContext::new().with(hangs));
    Ok(WorkerBuilder::new(name)
        .backend(queue)
        .build(handler)
        .run()
        .await?)
}

/// Runs the Rust blocks of the manual.
#[cfg(doctest)]
mod manual {
    #[doc = include_str!("../../../README.md")]
    mod readme {}
    #[doc = include_str!("../../../docs/architecture.md")]
    mod architecture {}
    #[doc = include_str!("../../../docs/formats.md")]
    mod formats {}
    #[doc = include_str!("../../../CONTRIBUTING.md")]
    mod contributing {}
    #[doc = include_str!("../../../docs/guarantees.md")]
    mod guarantees {}
    #[doc = include_str!("../../../docs/guide/stacks.md")]
    mod stacks {}
    #[doc = include_str!("../../../docs/guide/inputs.md")]
    mod inputs {}
    #[doc = include_str!("../../../docs/guide/transactions.md")]
    mod transactions {}
    #[doc = include_str!("../../../docs/guide/jobs.md")]
    mod jobs {}
    #[doc = include_str!("../../../docs/guide/testing.md")]
    mod testing {}
    #[doc = include_str!("../../../docs/guide/production.md")]
    mod production {}
    #[doc = include_str!("../../../docs/performance.md")]
    mod performance {}
    #[doc = include_str!("../../../docs/ruby.md")]
    mod ruby {}
}
