//! Charging a card.

use std::time::Duration;

use cmdx::middleware::{Idempotent, RateLimit, Trace, Transaction, Validate};
use cmdx::prelude::*;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Billing;
use crate::gateway::{Card, Charge, Gateway};

/// Charges a card, and records the charge.
#[task]
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ChargeCard {
    /// An order is charged only once.
    #[input(min_len = 1, max_len = 64)]
    pub order_id: Option<String>,
    /// Who pays.
    #[input(min = 1)]
    pub customer_id: i64,
    /// How much.
    #[input(min = 100, max = 99_999_999)]
    pub amount_cents: i64,
    /// With what.
    #[input(secret)]
    #[serde(default)]
    pub card: Card,
    /// A code from the `coupons` table, or `FREE`.
    #[input(transform = tidy)]
    pub coupon: Option<String>,
    /// What the statement is to show.
    #[input(max_len = 100)]
    #[serde(default)]
    pub items: Vec<Item>,
}

/// People type a coupon in any case, and paste it with spaces.
fn tidy(code: &mut String) {
    *code = code.trim().to_uppercase();
}

/// One line of a statement.
#[cmdx::inputs]
#[derive(Deserialize, JsonSchema, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Item {
    /// Such as `BOOK-1`.
    #[input(pattern = "^[A-Z0-9-]+$", code = "not_a_sku", message = "is not a SKU")]
    pub sku: String,
    /// How many.
    #[input(min = 1, max = 99)]
    pub units: u32,
}

/// In the context of a charge from the web, where each customer has a quota.
pub struct FromTheWeb;

/// The customers who may not pay.
#[derive(Clone, Copy)]
pub struct Blocked(pub &'static [i64]);

/// Turns a blocked customer away, with no connection taken and no stored answer given.
#[middleware(outside = [Transaction, Idempotent], inside = [Trace])]
async fn unless_blocked(
    task: &mut ChargeCard,
    cx: &mut RunContext,
    next: impl AsyncNext<ChargeCard>,
) -> Flow {
    if cx.require::<Blocked>()?.0.contains(&task.customer_id) {
        reject!(Refusal::Blocked, code: "blocked", http_status: 403);
    }
    next.run(task, cx).await.map(drop)
}

#[task(extends = Billing)]
impl ChargeCard {
    register!(middleware, unless_blocked, before: [Transaction]);
    register!(middleware, Validate, before: [Transaction]);
    register!(middleware, RateLimit, with: Self::quota, before: [Transaction], if: |_, cx| cx.get::<FromTheWeb>().is_some());
    register!(middleware, Idempotent, with: Self::key, after: [Transaction]);

    /// Gives the charge's id.
    async fn work(&mut self, cx: &mut RunContext, gateway: Gateway) -> Flow<String> {
        if self.coupon.as_deref() == Some("FREE") {
            skip!("the coupon leaves nothing to pay", code: "free");
        }
        let key = cx.attempt_key();
        // The undo comes first, since a call whose answer is lost may still have gone through.
        cx.on_undo(gateway.refund(key.clone()));
        let Some(Charge { id, is_risky }) = gateway.charge(&key, self.card).await? else {
            reject!(Refusal::Declined, code: "declined", http_status: 402);
        };
        if is_risky {
            reject!(Refusal::Fraud, code: "fraud", http_status: 402);
        }
        sqlx::query("INSERT INTO charges VALUES (?, ?, ?, ?, ?)")
            .bind(&id)
            .bind(&self.order_id)
            .bind(self.customer_id)
            .bind(self.amount_cents)
            .bind(&self.coupon)
            .execute(cx.sqlite()?)
            .await?;
        Ok(id)
    }

    fn key(&self) -> Idempotent {
        Idempotent::optional_key(self.order_id.as_ref())
            .scope(format!("charges:{}", self.customer_id))
    }

    fn quota(&self) -> RateLimit {
        RateLimit::new(5, Duration::from_secs(60)).key(self.customer_id)
    }
}

/// Why a card was not charged.
#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    /// The shop said no.
    #[error("the customer is blocked")]
    Blocked,
    /// The bank said no.
    #[error("the card was declined")]
    Declined,
    /// The gateway flagged it.
    #[error("the charge looks like fraud")]
    Fraud,
}
