//! A shop for the kill test. It takes orders and runs a worker until it is killed.
//!
//! Its arguments are the database's URL, the gateway's address, an isolation level, a seed, and a role:
//! `durable`, `in-memory` for plain `on_undo`, or `worker` for one that takes no orders.

use std::time::Duration;

use cmdx::jobs::Jobs;
use cmdx::middleware::{Isolation, Transaction};
use cmdx::prelude::*;
use serde::{Deserialize, Serialize};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode};
use sqlx::{PgPool, SqlitePool};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

const CLIENTS: u64 = 4;

#[derive(Clone)]
struct Gateway(String);

impl Gateway {
    async fn call(&self, verb: &str, key: &str) -> Flow {
        let mut stream = tokio::net::TcpStream::connect(&self.0).await?;
        stream
            .write_all(format!("{verb} {key}\n").as_bytes())
            .await?;
        match stream.read_u8().await? {
            b'y' => Ok(()),
            _ => Err("the gateway refused".into()),
        }
    }
}

#[task]
#[derive(Serialize, Deserialize)]
struct Refund(String);

#[task]
impl Refund {
    async fn work(&mut self, gateway: Gateway) -> Flow {
        gateway.call("refund", &self.0).await
    }
}

#[task]
struct Order {
    isolation: Isolation,
    is_durable: bool,
    dice: fastrand::Rng,
}

#[task]
impl Order {
    register!(middleware, Transaction, with: |task| Transaction::default().isolation(task.isolation));
    register!(retry, on: std::fmt::Error, limit: 1, delay: Duration::ZERO);

    async fn work(&mut self, cx: &mut RunContext, gateway: Gateway) -> Flow {
        let key = cx.attempt_key();
        match self.is_durable {
            true => cx.on_undo_durably(Refund(key.clone())).await?,
            false => cx.on_undo(Refund(key.clone())),
        }
        gateway.call("charge", &key).await?;
        tokio::time::sleep(Duration::from_millis(self.dice.u64(..4))).await;
        let save = "INSERT INTO orders VALUES ($1)";
        match cx.get::<PgPool>() {
            Some(_) => _ = sqlx::query(save).bind(key).execute(cx.postgres()?).await?,
            None => _ = sqlx::query(save).bind(key).execute(cx.sqlite()?).await?,
        }
        match self.dice.u8(..10) {
            0 => fail!("out of stock"),
            1 => Err(std::fmt::Error.into()),
            _ => Ok(()),
        }
    }
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let [_, url, gateway, level, seed, role] = &Vec::from_iter(std::env::args())[..] else {
        anyhow::bail!("it takes five arguments");
    };
    let levels = [
        Isolation::ReadCommitted,
        Isolation::RepeatableRead,
        Isolation::Serializable,
    ];
    let (isolation, seed) = (levels[level.parse::<usize>()?], seed.parse::<u64>()?);
    let (postgres, sqlite, jobs);
    if url.starts_with("postgres:") {
        let pool = PgPool::connect(url).await?;
        (jobs, postgres, sqlite) = (Jobs::open(&pool).await?, Some(pool), None);
    } else {
        let options = SqliteConnectOptions::new()
            .filename(url)
            .journal_mode(SqliteJournalMode::Wal);
        let pool = SqlitePool::connect_with(options).await?;
        (jobs, postgres, sqlite) = (Jobs::open(&pool).await?, None, Some(pool));
    }
    let jobs = jobs
        .undo::<Refund>("refund")
        .undo_delay(Duration::from_millis(20));
    let (own, gateway) = (jobs.clone(), Gateway(gateway.clone()));
    let context = move || {
        let mut cx = RunContext::new().with(own.clone()).with(gateway.clone());
        postgres.clone().map(|pool| cx.insert(pool));
        sqlite.clone().map(|pool| cx.insert(pool));
        cx
    };
    for client in (0..CLIENTS).filter(|_| role != "worker") {
        let (context, is_durable) = (context.clone(), role == "durable");
        let mut dice = fastrand::Rng::with_seed(seed * CLIENTS + client);
        tokio::spawn(async move {
            loop {
                let order = Order {
                    isolation,
                    is_durable,
                    dice: dice.fork(),
                };
                let _ = order.execute_in(context()).await;
            }
        });
    }
    println!("ready");
    jobs.run(context).await;
    Ok(())
}
