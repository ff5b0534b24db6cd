//! Two workers on River. One is killed in the middle of a checkout and a mail, and the other sees to both.
//!
//! `cargo run -p cmdx-river --example fleet -- POSTGRES_URL` makes a schema of its own there, and drops it at the end.
//! The workers are this program in child processes, and the table `events` stands for the world outside.

use std::process::{Child, Command};
use std::time::Duration;

use anyhow::Context;
use cmdx::middleware::{Saga, Transaction};
use cmdx::prelude::*;
use cmdx_river::Jobs;
use serde::{Deserialize, Serialize};
use sqlx::postgres::PgConnectOptions;
use sqlx::{AssertSqlSafe, Executor, PgPool};

/// Each call to the outside leaves a line with the worker's name.
#[derive(Clone)]
struct World(PgPool, String);

impl World {
    async fn call(&self, what: &str) -> Flow {
        let line = format!("{}: {what}", self.1);
        sqlx::query("INSERT INTO events (line) VALUES ($1)")
            .bind(line)
            .execute(&self.0)
            .await?;
        // The first worker never hears back, which leaves time for the kill.
        if self.1 == "first" {
            std::future::pending::<()>().await;
        }
        Ok(())
    }
}

#[task]
struct Order;

#[task]
impl Order {
    register!(middleware, Transaction);

    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        cx.enqueue("orders", Checkout).await?;
        cx.enqueue("mail", Mail("we have your order".into())).await
    }
}

#[task]
#[derive(Serialize, Deserialize)]
struct Checkout;

#[task]
impl Checkout {
    register!(middleware, Saga::secs(30));

    async fn work(&mut self, cx: &mut RunContext, world: World) -> Flow {
        let key = cx.attempt_key();
        cx.on_undo_durably(Refund(key.clone())).await?;
        world.call(&format!("charged {key}")).await?;
        cx.begin_transaction().await?;
        cx.enqueue("mail", Mail("here is your receipt".into()))
            .await
    }
}

#[task]
#[derive(Serialize, Deserialize)]
struct Refund(String);

#[task]
impl Refund {
    async fn work(&mut self, world: World) -> Flow {
        world.call(&format!("refunded {}", self.0)).await
    }
}

#[task]
#[derive(Serialize, Deserialize)]
struct Mail(String);

#[task]
impl Mail {
    async fn work(&mut self, world: World) -> Flow {
        world.call(&format!("mailed \"{}\"", self.0)).await
    }
}

/// The times are short so that the example is. With the defaults, a dead worker's jobs wait for about six minutes.
async fn open(pool: &PgPool) -> sqlx::Result<Jobs> {
    let second = Duration::from_secs(1);
    let jobs = Jobs::open(pool)
        .await?
        .job::<Checkout>("orders")
        .job::<Mail>("mail")
        .undo::<Refund>("refund");
    Ok(jobs
        .undo_delay(second)
        .time_limit(5 * second)
        .maintenance(|own| {
            own.with_rescue_after(second)
                .with_rescuer_interval(second)
                .with_elect_interval(second)
        })
        .configure(move |builder| builder.job_timeout(second)))
}

/// A child process that ends with the example.
struct Worker(Child);

impl Drop for Worker {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Prints the next events as they come.
async fn show(pool: &PgPool, count: usize) -> anyhow::Result<()> {
    let (next, mut shown) = (
        "DELETE FROM events WHERE id = (SELECT min(id) FROM events) RETURNING line",
        0,
    );
    while shown < count {
        match sqlx::query_scalar::<_, String>(next)
            .fetch_optional(pool)
            .await?
        {
            Some(line) => {
                println!("  {line}");
                shown += 1;
            }
            None => tokio::time::sleep(Duration::from_millis(20)).await,
        }
    }
    Ok(())
}

async fn demonstrate(pool: &PgPool, url: &str) -> anyhow::Result<()> {
    let parent = std::process::id().to_string();
    let start = |name| {
        Command::new(std::env::current_exe()?)
            .args([url, &parent, name])
            .spawn()
            .map(Worker)
    };
    pool.execute("CREATE TABLE events (id SERIAL, line TEXT)")
        .await?;
    let cx = RunContext::new()
        .with(pool.clone())
        .with(open(pool).await?.engine());
    Order.execute_in(cx).await?.into_value()?;

    println!("Starting a worker");
    let first = start("first")?;
    show(pool, 2).await?;
    println!("Starting a second, and killing the first");
    let _second = start("second")?;
    drop(first);
    show(pool, 4).await
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let mut arguments = std::env::args().skip(1);
    let url = arguments
        .next()
        .context("give the URL of a Postgres database")?;
    let parent = arguments
        .next()
        .map_or(Ok(std::process::id()), |id| id.parse())?;
    let schema = format!("cmdx_fleet_{parent}");
    let pool = PgPool::connect_with(
        url.parse::<PgConnectOptions>()?
            .options([("search_path", &schema)]),
    )
    .await?;
    if let Some(name) = arguments.next() {
        let jobs = open(&pool).await?;
        let (engine, world) = (jobs.engine(), World(pool.clone(), name));
        jobs.run(move || {
            RunContext::new()
                .with(pool.clone())
                .with(engine.clone())
                .with(world.clone())
        })
        .await;
        return Ok(());
    }

    pool.execute(AssertSqlSafe(format!("CREATE SCHEMA {schema}")))
        .await?;
    let shown = tokio::time::timeout(Duration::from_secs(120), demonstrate(&pool, &url)).await;
    pool.execute(AssertSqlSafe(format!("DROP SCHEMA {schema} CASCADE")))
        .await?;
    shown?
}
