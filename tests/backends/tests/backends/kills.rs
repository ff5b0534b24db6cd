//! A shop is killed and frozen at seeded times, and still loses no charge.
//!
//! `CMDX_KILLS` sets the number of kills, and `--nocapture` shows the figures.

use std::time::Duration;

use tokio::time::sleep;

use crate::databases::{Driver, Pool, on_sqlx};
use crate::shop::{Losses, Market, SHOP, freeze};

on_sqlx!(
    no_charge_is_lost_unless_its_undo_is_in_memory,
    two_saga_shops_that_share_keys_lose_nothing
);

pub fn kills(usual: u64) -> u64 {
    std::env::var("CMDX_KILLS").map_or(usual, |kills| kills.parse().unwrap())
}

/// Kills shops in this role beside a `worker`, which is killed now and then too. It gives a title for the figures.
pub async fn trade(market: &Market, (role, worker): (&str, &str), kills: u64) -> String {
    let (mut dice, mut freezes) = (fastrand::Rng::with_seed(27), 0);
    let mut other = market.start(SHOP, 0, worker);
    for round in 0..kills {
        let shop = market.start(SHOP, round, role);
        sleep(Duration::from_millis(dice.u64(20..200))).await;
        if round % 10 == 4 {
            freezes += 1;
            freeze(if round % 20 == 4 { &shop } else { &other }, 1400).await;
            sleep(Duration::from_millis(dice.u64(20..100))).await;
        }
        if matches!(market.pool, Pool::Postgres(_)) && round % 4 == 1 {
            let others = "datname = current_database() AND pid <> pg_backend_pid()";
            market
                .pool
                .execute(format!(
                    "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE {others}"
                ))
                .await;
            sleep(Duration::from_millis(dice.u64(20..100))).await;
        }
        drop(shop);
        if role.ends_with("river") {
            // A dead leader's term would keep River from scheduling and rescuing for ten seconds.
            market.pool.execute("DELETE FROM river_leader").await;
        }
        if round % 7 == 6 {
            drop(other);
            other = market.start(SHOP, round + 1_000_000, worker);
        }
    }
    format!("{role}: {kills} kills, {freezes} freezes")
}

async fn no_charge_is_lost_unless_its_undo_is_in_memory(driver: Driver) {
    for (role, kills) in [("durable", kills(21)), ("in-memory", 14)] {
        let market = Market::new(driver).await;
        let title = trade(&market, (role, "worker"), kills).await;
        market.recover(&[SHOP]).await;
        let losses = market.judge(&format!("{driver:?}, {title}")).await;
        match role {
            "durable" => assert_eq!(losses, Losses::default()),
            _ => assert!(losses.neither > 0, "the kills would not show a lost charge"),
        }
    }
}

async fn two_saga_shops_that_share_keys_lose_nothing(driver: Driver) {
    let market = Market::new(driver).await;
    let title = trade(&market, ("saga", "saga"), kills(27)).await;
    market.recover(&[SHOP]).await;
    assert_eq!(
        market.judge(&format!("{driver:?}, {title}")).await,
        Losses::default()
    );
}
