//! Stand-ins for the outside services, which keep a record of what they were asked.

use std::collections::VecDeque;
use std::future::pending;
use std::sync::{Mutex, MutexGuard, PoisonError};

use sqlx::SqlitePool;
use tokio::task::yield_now;

use crate::error::AppError;

fn lock<V>(mutex: &Mutex<V>) -> MutexGuard<'_, V> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Why a call of the gateway gave no charge.
#[derive(Debug, thiserror::Error)]
pub enum GatewayError {
    /// The bank said no.
    #[error("declined")]
    Declined,
    /// No answer came.
    #[error("the connection was lost")]
    Unavailable,
}

/// What can go wrong with one charge.
#[derive(Clone, Copy, Debug)]
pub enum Trouble {
    /// The card is declined.
    Decline,
    /// The connection is lost.
    Drop,
    /// Nothing happens.
    Hang,
    /// The money is taken, and no answer comes.
    ChargeAndHang,
}

/// A card gateway. It does not merge repeated keys, so that a double charge would show.
#[derive(Default)]
pub struct Gateway(Mutex<Ledger>);

/// What the gateway has done, and is to do.
#[derive(Default)]
pub struct Ledger {
    /// The trouble for the next calls, after which all succeed.
    pub script: VecDeque<Trouble>,
    /// How many charges were asked for.
    pub calls: usize,
    /// Each charge's key.
    pub charges: Vec<String>,
    /// The ids of those that were given back.
    pub refunds: Vec<String>,
}

impl Gateway {
    /// Its record.
    pub fn ledger(&self) -> MutexGuard<'_, Ledger> {
        lock(&self.0)
    }

    /// Takes the money, and gives the charge's id.
    pub async fn charge(&self, key: &str, _cents: i64) -> Result<String, GatewayError> {
        let (trouble, number) = {
            let mut ledger = self.ledger();
            let trouble = ledger.script.pop_front();
            ledger.calls += 1;
            if matches!(trouble, None | Some(Trouble::ChargeAndHang)) {
                ledger.charges.push(key.to_owned());
            }
            (trouble, ledger.charges.len())
        };
        match trouble {
            None => Ok(format!("ch_{number}")),
            Some(Trouble::Decline) => Err(GatewayError::Declined),
            Some(Trouble::Drop) => Err(GatewayError::Unavailable),
            Some(Trouble::Hang | Trouble::ChargeAndHang) => pending().await,
        }
    }

    /// Gives a charge back.
    pub async fn refund(&self, id: &str) -> Result<(), GatewayError> {
        yield_now().await;
        self.ledger().refunds.push(id.to_owned());
        Ok(())
    }

    /// Gives back the charge that was made under this key, if one was.
    pub async fn refund_by_key(&self, key: &str) -> Result<(), GatewayError> {
        let index = self.ledger().charges.iter().position(|own| own == key);
        match index {
            Some(index) => self.refund(&format!("ch_{}", index + 1)).await,
            None => Ok(()),
        }
    }
}

/// Knows prices and postage, and books parcels.
#[derive(Default)]
pub struct Partner(Mutex<Bookings>);

/// What the partner has done.
#[derive(Default)]
pub struct Bookings {
    /// The most look-ups that were under way at once.
    pub most_at_once: usize,
    under_way: usize,
    /// How many parcels were booked.
    pub booked: usize,
    /// How many of those were cancelled.
    pub cancelled: usize,
}

impl Partner {
    /// Its record.
    pub fn bookings(&self) -> MutexGuard<'_, Bookings> {
        lock(&self.0)
    }

    async fn look_up(&self) {
        {
            let mut bookings = self.bookings();
            bookings.under_way += 1;
            bookings.most_at_once = bookings.most_at_once.max(bookings.under_way);
        }
        yield_now().await;
        self.bookings().under_way -= 1;
    }

    /// The cents for one unit. It sells only `book`.
    pub async fn price(&self, sku: &str) -> Result<i64, AppError> {
        self.look_up().await;
        (sku == "book")
            .then_some(1000)
            .ok_or_else(|| AppError::UnknownSku(sku.to_owned()))
    }

    /// The cents for one parcel.
    pub async fn postage(&self, _address: &str) -> Result<i64, AppError> {
        self.look_up().await;
        Ok(300)
    }

    /// Gives the parcel's id. It refuses `nowhere`, and never answers for `slow`.
    pub async fn book(&self, address: &str) -> Result<String, AppError> {
        match address {
            "nowhere" => return Err(AppError::Undeliverable),
            "slow" => pending().await,
            _ => {}
        }
        let mut bookings = self.bookings();
        bookings.booked += 1;
        Ok(format!("parcel_{}", bookings.booked))
    }

    /// Cancels a parcel.
    pub async fn cancel(&self, _id: &str) {
        self.bookings().cancelled += 1;
    }
}

/// Sends receipts.
pub struct Mailer {
    pool: SqlitePool,
    sent: Mutex<Vec<bool>>,
}

impl Mailer {
    pub(crate) fn new(pool: SqlitePool) -> Self {
        Self {
            pool,
            sent: Mutex::default(),
        }
    }

    /// For each mail, whether another connection could see its order by then.
    pub fn sent(&self) -> Vec<bool> {
        lock(&self.sent).clone()
    }

    /// Fails for an address that starts with `bounce`.
    pub async fn send(&self, to: &str, order: i64) -> anyhow::Result<()> {
        anyhow::ensure!(!to.starts_with("bounce"), "the mail bounced");
        let query = sqlx::query_scalar("SELECT EXISTS (SELECT 1 FROM orders WHERE id = ?)");
        let is_committed = query.bind(order).fetch_one(&self.pool).await?;
        lock(&self.sent).push(is_committed);
        Ok(())
    }
}
