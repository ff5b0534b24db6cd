//! What both versions are given: the database, the outside services and the caller.

use std::sync::Arc;
use std::time::Duration;

use cmdx::RunContext;
use cmdx::middleware::Idempotent;
use serde::{Deserialize, Serialize};
use sqlx::SqlitePool;
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqliteSynchronous};
use tempfile::TempDir;

pub use crate::fakes::GatewayError;
use crate::fakes::{Gateway, Mailer, Partner};

/// How long one call of the gateway may take.
pub const ATTEMPT: Duration = Duration::from_millis(100);

/// How long a whole order may take.
pub const OVERALL: Duration = Duration::from_secs(3);

/// A coupon is checked only at the commit. `replies` is the plain version's table of keys.
const SCHEMA: &str = "
    CREATE TABLE users (token TEXT PRIMARY KEY, email TEXT, tenant TEXT);
    CREATE TABLE stock (tenant TEXT, sku TEXT, units INTEGER);
    CREATE TABLE coupons (code TEXT PRIMARY KEY);
    CREATE TABLE orders (
        id INTEGER PRIMARY KEY, tenant TEXT, cents INTEGER, charge TEXT, shipment TEXT,
        coupon TEXT REFERENCES coupons DEFERRABLE INITIALLY DEFERRED
    );
    CREATE TABLE replies (tenant TEXT, key TEXT, body TEXT, PRIMARY KEY (tenant, key));
    INSERT INTO users VALUES ('buyer', 'buyer@example.com', 'acme'), ('bouncing', 'bounce@example.com', 'acme');
    INSERT INTO stock VALUES ('acme', 'book', 20)";

/// Someone who has signed in.
#[derive(Clone, Debug)]
pub struct User {
    /// Where receipts go.
    pub email: String,
    /// The shop that they buy from.
    pub tenant: String,
}

/// What a request's headers say.
#[derive(Clone, Debug, Default)]
pub struct Caller {
    /// `Authorization`.
    pub token: Option<String>,
    /// `X-Tenant`.
    pub tenant: Option<String>,
    /// `Idempotency-Key`.
    pub key: Option<String>,
}

impl Caller {
    /// The idempotency key, kept apart from other tenants'.
    pub fn request_key(&self) -> Option<String> {
        self.key.as_ref().map(|_| self.gateway_key())
    }

    /// The key that the plain version charges under.
    pub fn gateway_key(&self) -> String {
        format!("{:?}/{:?}", self.tenant, self.key)
    }
}

/// A placed order.
#[derive(Debug, Deserialize, Serialize)]
pub struct Receipt {
    /// Its number.
    pub order: i64,
    /// What it cost.
    pub cents: i64,
}

/// A fresh database, which is deleted with the last clone, and the outside services.
#[derive(Clone)]
pub struct Services {
    /// The database.
    pub pool: SqlitePool,
    /// Charges and refunds.
    pub gateway: Arc<Gateway>,
    /// Prices, postage and parcels.
    pub partner: Arc<Partner>,
    /// Receipts.
    pub mailer: Arc<Mailer>,
    _directory: Arc<TempDir>,
}

impl Services {
    /// Sets them up, with 20 books in stock.
    pub async fn start() -> anyhow::Result<Self> {
        let directory = tempfile::tempdir()?;
        let options = SqliteConnectOptions::new()
            .filename(directory.path().join("shop.db"))
            .create_if_missing(true)
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(SqliteSynchronous::Normal);
        let pool = SqlitePool::connect_with(options).await?;
        sqlx::raw_sql(SCHEMA).execute(&pool).await?;
        Idempotent::setup(&pool).await?;
        Ok(Self {
            gateway: Arc::default(),
            partner: Arc::default(),
            mailer: Arc::new(Mailer::new(pool.clone())),
            pool,
            _directory: Arc::new(directory),
        })
    }

    /// The context of one request.
    pub fn context(&self, caller: Caller) -> RunContext {
        RunContext::new()
            .with(self.pool.clone())
            .with(self.clone())
            .with(caller)
    }

    /// How many units of this product the tenant has.
    pub async fn stock(&self, tenant: &str, sku: &str) -> sqlx::Result<Option<i64>> {
        crate::db::units(&self.pool, tenant, sku).await
    }
}
