//! Charging a card.

use cmdx::middleware::Transaction;
use cmdx::prelude::*;
use serde::Deserialize;

use crate::Billing;
use crate::gateway::{Card, Charge, Gateway};

/// Charges a card, and records the charge.
#[task]
#[derive(Deserialize)]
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
    #[serde(default)]
    pub card: Card,
    /// A code from the `coupons` table.
    pub coupon: Option<String>,
    /// The money taken.
    #[output]
    #[serde(skip)]
    pub charge: Option<Charge>,
}

#[task(extends = Billing)]
impl ChargeCard {
    register!(middleware, once_per_order, after: [Transaction], if: Self::has_order);
    register!(on_success, Self::note_charge);

    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        let Some(charge) = cx.require::<Gateway>()?.charge(self.card).await? else {
            fail!("the card was declined", code: "declined");
        };
        let charge = self.charge.insert(charge);
        if charge.is_risky {
            fail!("the charge looks like fraud", code: "fraud");
        }
        sqlx::query("INSERT INTO charges VALUES (?, ?, ?, ?, ?)")
            .bind(&charge.id)
            .bind(&self.order_id)
            .bind(self.customer_id)
            .bind(self.amount_cents)
            .bind(&self.coupon)
            .execute(cx.sqlite()?)
            .await?;
        Ok(())
    }

    async fn rollback(&mut self, cx: &mut RunContext) -> Flow {
        self.refund(cx.require()?).await;
        Ok(())
    }

    async fn refund(&mut self, gateway: &Gateway) {
        if let Some(charge) = self.charge.take() {
            gateway.refund(charge).await;
        }
    }

    fn note_charge(&self, cx: &mut RunContext) {
        let id = self.charge.as_ref().map(|charge| &*charge.id);
        cx.metadata_mut().insert("charge_id".into(), id.into());
    }

    fn has_order(&self) -> bool {
        self.order_id.is_some()
    }

    /// Runs the task. An error, such as a rejected commit, starts no `rollback`, so this refunds.
    pub async fn execute_or_refund(&mut self, cx: RunContext) -> Result<Report, cmdx::Error> {
        let gateway = cx.get::<Gateway>().cloned();
        let result = self.execute_mut(cx).await;
        if let (Err(_), Some(gateway)) = (&result, gateway) {
            self.refund(&gateway).await;
        }
        result
    }
}

/// Skips an order that has been charged.
#[middleware]
async fn once_per_order(
    task: &mut ChargeCard,
    cx: &mut RunContext,
    next: impl AsyncNext<ChargeCard>,
) -> Flow {
    let query =
        sqlx::query_scalar("SELECT id FROM charges WHERE order_id = ?").bind(&task.order_id);
    let earlier: Option<String> = query.fetch_optional(cx.sqlite()?).await?;
    if let Some(id) = earlier {
        skip!("the order was already charged as {id}", charge_id: id);
    }
    next.run(task, cx).await?;
    Ok(())
}
