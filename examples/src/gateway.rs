//! A simulated card gateway. As in a real one's test mode, the card decides what happens.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use serde::{Deserialize, Serialize};

/// A test card.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize, PartialEq, Eq)]
#[serde(rename_all = "lowercase")]
pub enum Card {
    /// Is charged.
    #[default]
    Good,
    /// Is declined.
    Declined,
    /// Is charged, and flagged as risky.
    Risky,
    /// Loses two connections in three.
    Flaky,
    /// Loses every connection.
    Down,
}

/// Money that has been taken.
#[derive(Debug)]
pub struct Charge {
    /// The gateway's id for it.
    pub id: String,
    /// Whether the gateway suspects fraud.
    pub is_risky: bool,
}

/// The gateway could not be reached.
#[derive(Debug, thiserror::Error)]
#[error("the connection to the gateway was lost")]
pub struct ConnectionError;

/// A client. Clones share its records.
#[derive(Clone, Default)]
pub struct Gateway(Arc<Records>);

#[derive(Default)]
struct Records {
    flaky_calls: AtomicU64,
    charges: AtomicU64,
    refunds: Mutex<Vec<String>>,
}

impl Gateway {
    /// Charges a card; `None` if it is declined.
    pub async fn charge(&self, card: Card) -> Result<Option<Charge>, ConnectionError> {
        tokio::task::yield_now().await;
        match card {
            Card::Down => Err(ConnectionError),
            Card::Flaky if self.0.flaky_calls.fetch_add(1, Relaxed) % 3 < 2 => Err(ConnectionError),
            Card::Declined => Ok(None),
            _ => {
                let id = format!("ch_{}", self.0.charges.fetch_add(1, Relaxed) + 1);
                Ok(Some(Charge {
                    id,
                    is_risky: card == Card::Risky,
                }))
            }
        }
    }

    /// Gives a charge back.
    pub async fn refund(&self, charge: Charge) {
        tokio::task::yield_now().await;
        self.0
            .refunds
            .lock()
            .expect("nothing panics under this lock")
            .push(charge.id);
    }

    /// The ids of the charges that were given back.
    pub fn refunds(&self) -> Vec<String> {
        self.0
            .refunds
            .lock()
            .expect("nothing panics under this lock")
            .clone()
    }
}
