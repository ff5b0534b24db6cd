//! A simulated card gateway. As in a real one's test mode, the card decides what happens.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// A test card.
#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema, Serialize, PartialEq, Eq)]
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
#[derive(Clone, Debug)]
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
pub struct Gateway(Arc<Mutex<Records>>);

#[derive(Default)]
struct Records {
    flaky_calls: u64,
    charges: HashMap<String, Charge>,
    refunds: Vec<String>,
}

impl Gateway {
    /// Charges a card; `None` if it is declined. A key that it has seen gives that charge again,
    /// even after a refund.
    pub async fn charge(&self, key: &str, card: Card) -> Result<Option<Charge>, ConnectionError> {
        tokio::task::yield_now().await;
        let mut records = self.records();
        records.flaky_calls += u64::from(card == Card::Flaky);
        match card {
            Card::Down => Err(ConnectionError),
            Card::Flaky if !records.flaky_calls.is_multiple_of(3) => Err(ConnectionError),
            Card::Declined => Ok(None),
            _ => {
                let id = format!("ch_{}", records.charges.len() + 1);
                let charge = Charge {
                    id,
                    is_risky: card == Card::Risky,
                };
                Ok(Some(
                    records
                        .charges
                        .entry(key.to_owned())
                        .or_insert(charge)
                        .clone(),
                ))
            }
        }
    }

    /// Gives back whatever was charged under this key, once the future is awaited.
    pub fn refund(&self, key: String) -> impl Future<Output = ()> + use<> {
        let gateway = self.clone();
        async move {
            tokio::task::yield_now().await;
            let mut records = gateway.records();
            let id = records.charges.get(&key).map(|charge| charge.id.clone());
            records.refunds.extend(id);
        }
    }

    /// The ids of the charges that were given back.
    pub fn refunds(&self) -> Vec<String> {
        self.records().refunds.clone()
    }

    fn records(&self) -> MutexGuard<'_, Records> {
        self.0.lock().expect("nothing panics under this lock")
    }
}
