//! Requests a second through the router, on cmdx and in plain Rust. `benches/run checkout` runs it.

// The floor makes the same queries as both versions.
#[expect(dead_code)]
#[path = "../../src/db.rs"]
mod db;
mod floor;

use std::time::{Duration, Instant};

use axum::{Router, body::Body, http::Request};
use cmdx_checkout::{http::router, services, services::Services};
use tower::ServiceExt;

const PATHS: [&str; 4] = ["/plain/orders", "/orders", "/floor/key", "/floor/all"];
const REQUESTS: usize = 5000;

async fn order(app: &Router, path: &str, key: usize) -> anyhow::Result<Duration> {
    let request = Request::post(path)
        .header("content-type", "application/json")
        .header("authorization", "buyer")
        .header("x-tenant", "acme")
        .header("idempotency-key", key)
        .body(Body::from(
            r#"{"sku": "book", "units": 1, "address": "1 Main St"}"#,
        ))?;
    let started = Instant::now();
    let status = app.clone().oneshot(request).await?.status();
    anyhow::ensure!(status == 201, "{path} answered {status}");
    Ok(started.elapsed())
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    println!("\n| Plain checkouts a second | cmdx | Floor: the key | Floor: all guarantees |");
    println!("|---|---|---|---|");
    for _ in 0..5 {
        let shop = Services::start().await?;
        sqlx::query("UPDATE stock SET units = 1000000")
            .execute(&shop.pool)
            .await?;
        let app = router(shop.clone()).merge(floor::router(shop).await?);
        let mut spent = [Duration::ZERO; PATHS.len()];
        // They take turns, so that a slow spell falls on all. In a fixed order, SQLite's regular checkpoints would
        // keep falling on the same one.
        let mut turns: [_; PATHS.len()] = std::array::from_fn(|turn| turn);
        for key in 0..REQUESTS {
            for turn in turns {
                spent[turn] += order(&app, PATHS[turn], key).await?;
            }
            fastrand::shuffle(&mut turns);
        }
        let plain = REQUESTS as f64 / spent[0].as_secs_f64();
        let [_, ours, key, all] = spent.map(|own| spent[0].div_duration_f64(own));
        println!("| {plain:.0} | {ours:.2} | {key:.2} | {all:.2} |");
    }
    Ok(())
}
