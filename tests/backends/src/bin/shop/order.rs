//! The shop's orders under `Transaction`. The last release compiles this file too.

use std::time::Duration;

use cmdx::middleware::{Idempotent, Isolation, Transaction};
use cmdx::prelude::*;
use serde::{Deserialize, Serialize};
use sqlx::postgres::{PgConnectOptions, PgPoolOptions};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode};
use sqlx::{AssertSqlSafe, PgPool, SqlitePool};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

/// How many orders a shop takes at once.
pub const CLIENTS: u64 = 4;

pub const UNDO_DELAY: Duration = Duration::from_millis(20);

/// What the test tells a shop.
#[derive(Clone)]
pub struct Setup {
    pub pool: Pool,
    pub gateway: Gateway,
    pub isolation: Isolation,
    pub seed: u64,
    pub role: String,
}

#[derive(Clone)]
pub enum Pool {
    Postgres(PgPool),
    Sqlite(SqlitePool),
}

impl Setup {
    /// Reads the database's URL, the gateway's address, an isolation level, a seed and a role.
    pub fn from_arguments() -> anyhow::Result<Self> {
        let [_, url, gateway, level, seed, role, ..] = &Vec::from_iter(std::env::args())[..] else {
            anyhow::bail!("it takes five arguments");
        };
        let levels = [
            Isolation::ReadCommitted,
            Isolation::RepeatableRead,
            Isolation::Serializable,
        ];
        let pool = if url.starts_with("postgres:") {
            Pool::Postgres(
                PgPoolOptions::new()
                    .max_connections(6)
                    .connect_lazy_with(url.parse::<PgConnectOptions>()?),
            )
        } else {
            let options = SqliteConnectOptions::new()
                .filename(url)
                .journal_mode(SqliteJournalMode::Wal);
            Pool::Sqlite(SqlitePool::connect_lazy_with(options))
        };
        Ok(Self {
            pool,
            gateway: Gateway(gateway.clone()),
            isolation: levels[level.parse::<usize>()?],
            seed: seed.parse()?,
            role: role.clone(),
        })
    }

    pub fn context(&self) -> RunContext {
        let cx = RunContext::new().with(self.gateway.clone());
        match self.pool.clone() {
            Pool::Postgres(pool) => cx.with(pool),
            Pool::Sqlite(pool) => cx.with(pool),
        }
    }

    pub async fn set_up_keys(&self) -> sqlx::Result<()> {
        match &self.pool {
            Pool::Postgres(pool) => Idempotent::setup(pool).await,
            Pool::Sqlite(pool) => Idempotent::setup(pool).await,
        }
    }

    pub async fn jobs(&self) -> sqlx::Result<cmdx::jobs::Jobs> {
        let jobs = match &self.pool {
            Pool::Postgres(pool) => cmdx::jobs::Jobs::open(pool).await?,
            Pool::Sqlite(pool) => cmdx::jobs::Jobs::open(pool).await?,
        };
        Ok(jobs
            .job::<Mail>("mail")
            .undo::<Refund>("refund")
            .undo_delay(UNDO_DELAY))
    }

    /// Runs the tasks that `next` makes, for ever.
    pub fn open<T: AsyncTask + 'static>(
        &self,
        context: impl Fn() -> RunContext + Clone + Send + 'static,
        next: fn(&Self, fastrand::Rng) -> T,
    ) {
        for client in 0..CLIENTS {
            let (setup, context) = (self.clone(), context.clone());
            let mut dice = fastrand::Rng::with_seed(self.seed * CLIENTS + client);
            tokio::spawn(async move {
                loop {
                    let _ = next(&setup, dice.fork()).execute_in(context()).await;
                }
            });
        }
    }
}

#[derive(Clone)]
pub struct Gateway(String);

impl Gateway {
    pub async fn call(&self, verb: &str, key: &str) -> Flow {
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

/// Runs a statement in the open transaction, and gives the number of rows that it changed.
pub async fn execute(cx: &mut RunContext, sql: String) -> Flow<u64> {
    let query = AssertSqlSafe(sql);
    Ok(match cx.get::<PgPool>() {
        Some(_) => sqlx::raw_sql(query)
            .execute(cx.postgres()?)
            .await?
            .rows_affected(),
        None => sqlx::raw_sql(query)
            .execute(cx.sqlite()?)
            .await?
            .rows_affected(),
    })
}

#[task]
#[derive(Serialize, Deserialize)]
pub struct Refund(pub String);

#[task]
impl Refund {
    async fn work(&mut self, gateway: Gateway) -> Flow {
        gateway.call("refund", &self.0).await
    }
}

#[task]
#[derive(Serialize, Deserialize)]
pub struct Mail(pub String);

#[task]
impl Mail {
    async fn work(&mut self, gateway: Gateway) -> Flow {
        gateway.call("mail", &self.0).await
    }
}

#[task]
pub struct Order {
    isolation: Isolation,
    is_durable: bool,
    dice: fastrand::Rng,
}

impl Order {
    pub fn new(setup: &Setup, dice: fastrand::Rng) -> Self {
        Self {
            isolation: setup.isolation,
            is_durable: setup.role != "in-memory",
            dice,
        }
    }
}

#[task]
impl Order {
    register!(middleware, Transaction, with: |task| Transaction::default().isolation(task.isolation));
    register!(retry, on: std::fmt::Error, limit: 1, delay: Duration::ZERO);

    async fn work(&mut self, cx: &mut RunContext, gateway: Gateway) -> Flow {
        let charge = cx.attempt_key();
        match self.is_durable {
            true => cx.on_undo_durably(Refund(charge.clone())).await?,
            false => cx.on_undo(Refund(charge.clone())),
        }
        gateway.call("charge", &charge).await?;
        tokio::time::sleep(Duration::from_millis(self.dice.u64(..4))).await;
        let has_mail = self.dice.u8(..10) == 0;
        execute(
            cx,
            format!(
                "INSERT INTO orders VALUES ('{charge}', '{charge}', {})",
                u8::from(has_mail)
            ),
        )
        .await?;
        if has_mail {
            cx.enqueue("mail", Mail(charge)).await?;
        }
        match self.dice.u8(..10) {
            0 => fail!("out of stock"),
            1 => Err(std::fmt::Error.into()),
            _ => Ok(()),
        }
    }
}
