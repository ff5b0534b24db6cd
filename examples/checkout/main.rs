//! Places one good order and one that is undone, on SQLite, and prints the tree of each.

use cmdx::prelude::*;
use cmdx_checkout::fakes::Trouble;
use cmdx_checkout::operation::Checkout;
use cmdx_checkout::services::{Caller, Services};
use serde_json::json;

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let shop = Services::start().await?;
    // The first charge goes through, and its answer is lost.
    shop.gateway
        .ledger()
        .script
        .push_back(Trouble::ChargeAndHang);
    let caller = Caller {
        token: Some("buyer".into()),
        tenant: Some("acme".into()),
        key: None,
    };
    println!("{}", Checkout::explain());

    for address in ["1 Main St", "nowhere"] {
        let order = json!({ "sku": "book", "units": 2, "address": address });
        let task: Checkout = serde_json::from_value(order)?;
        let outcome = task.execute_in(shop.context(caller.clone())).await?;
        println!("\n{outcome:#}");
    }

    let stock = shop.stock("acme", "book").await?.unwrap_or_default();
    let (ledger, mails) = (shop.gateway.ledger(), shop.mailer.sent().len());
    let (charges, refunds) = (ledger.charges.len(), ledger.refunds.len());
    println!("\ncharges: {charges}, refunds: {refunds}, mails: {mails}, books left of 20: {stock}");
    Ok(())
}
