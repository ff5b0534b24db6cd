//! The shop on River: under kills, and while it moves there.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use crate::Process;
use crate::databases::Driver;
use crate::kills::{kills, trade};
use crate::shop::{Losses, Market, SHOP};
use crate::workers::until;

/// Has two new workers see to all that River has left.
async fn recover(market: &Market) {
    market.pool.execute("DELETE FROM river_leader").await;
    let _workers = [0, 1].map(|round| market.start(SHOP, round, "worker river"));
    // River's back-off after a rescue or two is longer than a test should wait.
    let hurry = "UPDATE river_job SET scheduled_at = now() WHERE state = 'retryable'";
    until(async || {
        market.pool.execute(hurry).await;
        market.count("river_job WHERE state <> 'completed'").await
            + market.count("cmdx_undo_fences").await
            == 0
    })
    .await;
}

async fn nothing_is_lost(role: &str, worker: &str) {
    let market = Market::new(Driver::Postgres).await;
    let title = trade(&market, (role, worker), kills(21)).await;
    recover(&market).await;
    assert_eq!(market.judge(&title).await, Losses::default());
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn kills_lose_nothing_under_a_transaction() {
    nothing_is_lost("durable river", "worker river").await;
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn kills_lose_nothing_under_a_saga() {
    nothing_is_lost("saga river", "saga river").await;
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn a_shop_moves_under_load_while_its_old_worker_drains() {
    let market = Market::new(Driver::Postgres).await;
    let mut running = market.start(SHOP, 0, "durable");
    for (round, role) in [
        "saga",
        "durable",
        "durable moving",
        "saga moving",
        "saga river",
    ]
    .into_iter()
    .enumerate()
    {
        let next = market.start(SHOP, round as u64 + 1, role);
        market.sells(60).await;
        drop(std::mem::replace(&mut running, next));
    }
    let old_worker = market.start(SHOP, 0, "worker moving");
    market.sells(30).await;
    drop((running, old_worker));
    assert!(market.count("apalis.jobs").await > 0 && market.count("river_job").await > 0);
    market.recover(&[SHOP]).await;
    recover(&market).await;
    assert_eq!(market.judge("moving").await, Losses::default());
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn a_shop_with_both_says_once_which_one_writes() {
    let market = Market::new(Driver::Postgres).await;
    let mut command = market.command(SHOP, 0, "durable moving");
    let mut shop = Process(
        command
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap(),
    );
    let log = BufReader::new(shop.0.stderr.take().unwrap());
    until(async || market.count("orders").await > 5).await;
    drop(shop);
    let warnings = log
        .lines()
        .map(Result::unwrap)
        .filter(|line| line.contains("River gets its jobs and undos"));
    assert_eq!(
        (warnings.count(), market.count("apalis.jobs").await),
        (1, 0)
    );
}
