//! This release beside the last one, whose real shop `.ci/released` builds.

use crate::databases::Driver;
use crate::shop::{Losses, Market, SHOP};

pub fn released_shop() -> String {
    crate::service_url("CMDX_RELEASED_SHOP")
}

async fn nothing_is_lost_and_no_saved_order_is_refunded(driver: Driver) {
    let (market, old) = (Market::new(driver).await, released_shop());
    // With no worker, these leave jobs, cancelled undos, and the live undos of the orders that are killed.
    for round in 0..4 {
        let _shop = market.start(&old, round, "no-worker");
        market.sells(30).await;
    }
    let (pools, schema) = market.queues().await;
    let undos = pools
        .last()
        .unwrap()
        .strings(format!(
            "SELECT id FROM {schema}jobs WHERE job_type = 'cmdx:undo'"
        ))
        .await;
    let markers = market.count(&format!("{schema}cmdx_undo_markers")).await;
    let mails = market
        .count(&format!("{schema}jobs WHERE job_type = 'mail'"))
        .await;
    assert!(undos.len() > markers && markers > 0 && mails > 0);

    let workers = [
        market.start(SHOP, 0, "worker"),
        market.start(&old, 0, "worker"),
    ];
    for round in 4..12 {
        let _shop = market.start(if round % 2 == 0 { SHOP } else { &old }, round, "durable");
        market.sells(30).await;
    }
    drop(workers);
    market.recover(&[SHOP]).await;
    assert_eq!(
        market.judge(&format!("{driver:?}, upgrade")).await,
        Losses::default()
    );
}

#[tokio::test]
#[ignore = "needs the last release's shop at CMDX_RELEASED_SHOP"]
async fn on_sqlite() {
    nothing_is_lost_and_no_saved_order_is_refunded(Driver::Sqlite).await;
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL, and the last release's shop at CMDX_RELEASED_SHOP"]
async fn on_postgres() {
    nothing_is_lost_and_no_saved_order_is_refunded(Driver::Postgres).await;
}
