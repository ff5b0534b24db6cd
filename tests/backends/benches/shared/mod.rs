//! A fresh database of each kind, with `fsync` on.

use std::path::Path;

use cmdx::jobs::Jobs;
use cmdx::prelude::*;
use sqlx::postgres::PgPoolOptions;
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions};
use sqlx::{AssertSqlSafe, Executor, PgPool, SqlitePool};

#[derive(Clone)]
pub enum Pool {
    Sqlite(SqlitePool),
    Postgres(PgPool),
}

impl Pool {
    /// Pools of this size, with their names. Each has the table `orders`.
    pub async fn both(folder: &Path, size: u32) -> anyhow::Result<[(&'static str, Self); 2]> {
        let options = SqliteConnectOptions::new().filename(folder.join("shop.db"));
        let options = options
            .create_if_missing(true)
            .journal_mode(SqliteJournalMode::Wal);
        let sqlite = SqlitePoolOptions::new()
            .max_connections(size)
            .connect_with(options)
            .await?;

        let server = PgPool::connect(&std::env::var("CMDX_POSTGRES_URL")?).await?;
        let name = format!("bench_{}", fastrand::u64(..));
        server
            .execute(AssertSqlSafe(format!("CREATE DATABASE {name}")))
            .await?;
        let options = (*server.connect_options()).clone().database(&name);
        let postgres = PgPoolOptions::new()
            .max_connections(size)
            .connect_with(options)
            .await?;

        let both = [
            ("SQLite", Self::Sqlite(sqlite)),
            ("Postgres", Self::Postgres(postgres)),
        ];
        for (_, pool) in &both {
            pool.execute("CREATE TABLE orders (id INTEGER)".into())
                .await?;
        }
        Ok(both)
    }

    pub fn context(&self) -> RunContext {
        match self.clone() {
            Self::Sqlite(pool) => RunContext::new().with(pool),
            Self::Postgres(pool) => RunContext::new().with(pool),
        }
    }

    pub async fn jobs(&self) -> sqlx::Result<Jobs> {
        match self {
            Self::Sqlite(pool) => Jobs::open(pool).await,
            Self::Postgres(pool) => Jobs::open(pool).await,
        }
    }

    pub async fn execute(&self, sql: String) -> sqlx::Result<()> {
        match self {
            Self::Sqlite(pool) => pool.execute(AssertSqlSafe(sql)).await.map(drop),
            Self::Postgres(pool) => pool.execute(AssertSqlSafe(sql)).await.map(drop),
        }
    }
}

pub const SAVE: &str = "INSERT INTO orders VALUES (1)";

/// Runs a statement in the open transaction.
pub async fn execute(cx: &mut RunContext, sql: &'static str) -> Flow {
    match cx.get::<PgPool>() {
        Some(_) => _ = cx.postgres()?.execute(sql).await?,
        None => _ = cx.sqlite()?.execute(sql).await?,
    }
    Ok(())
}
