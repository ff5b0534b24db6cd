//! Requests a second through the router, on cmdx and in plain Rust. `benches/run checkout` runs it.

use std::time::{Duration, Instant};

use axum::{Router, body::Body, http::Request};
use cmdx_checkout::{http::router, services::Services};
use tower::ServiceExt;

const PATHS: [&str; 2] = ["/orders", "/plain/orders"];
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
    println!("\n| Checkout requests a second: cmdx / plain | Ratio |\n|---|---|");
    for _ in 0..5 {
        let shop = Services::start().await?;
        sqlx::query("UPDATE stock SET units = 1000000")
            .execute(&shop.pool)
            .await?;
        let (app, mut spent) = (router(shop), [Duration::ZERO; 2]);
        // The two take turns, so that a slow spell falls on both.
        for key in 0..REQUESTS {
            for (path, spent) in PATHS.iter().zip(&mut spent) {
                *spent += order(&app, path, key).await?;
            }
        }
        let [ours, plain] = spent.map(|spent| REQUESTS as f64 / spent.as_secs_f64());
        println!("| {ours:.0} / {plain:.0} | {:.2} |", ours / plain);
    }
    Ok(())
}
