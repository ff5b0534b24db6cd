//! What the tasks need from outside, and the log.

use std::sync::Arc;

use cmdx::RunContext;
use cmdx::middleware::Idempotent;
use sqlx::SqlitePool;
use sqlx::sqlite::{SqliteConnectOptions, SqlitePoolOptions};
use tempfile::TempDir;
use tracing_subscriber::{EnvFilter, fmt::format::FmtSpan};

use crate::charge::Blocked;
use crate::gateway::Gateway;

/// A coupon is checked only at the commit, after the card has been charged.
const SCHEMA: &str = "
    CREATE TABLE coupons (code TEXT PRIMARY KEY);
    INSERT INTO coupons VALUES ('WELCOME');
    CREATE TABLE charges (
        id TEXT PRIMARY KEY,
        order_id TEXT UNIQUE,
        customer_id INTEGER NOT NULL,
        amount_cents INTEGER NOT NULL,
        coupon TEXT REFERENCES coupons DEFERRABLE INITIALLY DEFERRED
    )";

/// A fresh database, which is deleted with the last clone, and the gateway.
#[derive(Clone)]
pub struct Services {
    /// The database.
    pub pool: SqlitePool,
    /// The gateway.
    pub gateway: Gateway,
    _directory: Arc<TempDir>,
}

impl Services {
    /// Sets them up, and logs each run's span to stderr if `RUST_LOG=info`.
    pub async fn start() -> anyhow::Result<Self> {
        let log = tracing_subscriber::fmt().with_env_filter(EnvFilter::from_default_env());
        log.with_span_events(FmtSpan::CLOSE)
            .with_writer(std::io::stderr)
            .init();

        let directory = tempfile::tempdir()?;
        let options = SqliteConnectOptions::new().filename(directory.path().join("payments.db"));
        // SQLite has one writer at a time, and the pool's queue is fairer than its lock.
        let pool = SqlitePoolOptions::new().max_connections(1);
        let pool = pool.connect_with(options.create_if_missing(true)).await?;
        sqlx::raw_sql(SCHEMA).execute(&pool).await?;
        Idempotent::setup(&pool).await?;
        Ok(Self {
            pool,
            gateway: Gateway::default(),
            _directory: Arc::new(directory),
        })
    }

    /// A context for one run.
    pub fn context(&self) -> RunContext {
        RunContext::new()
            .with(self.pool.clone())
            .with(self.gateway.clone())
            .with(Blocked(&[666]))
    }
}
