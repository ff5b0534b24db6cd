//! The plain twin's path to a success, with the database work of cmdx's guarantees added by hand.
//! It handles no failure. Like cmdx, it opens its savepoint whether or not the attempt writes.

use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::{Json, Router, routing::post};
use cmdx::tower::CorrelationLayer;
use cmdx_checkout::services::{ATTEMPT, OVERALL, Receipt, Services};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use sqlx::Connection;
use tokio::time::timeout;

use crate::db;

const DAY: i64 = 24 * 60 * 60 * 1000;

#[derive(Deserialize, Serialize)]
struct Order {
    sku: String,
    units: i64,
    address: String,
}

/// `/floor/key` adds a digest and an expiry to each key. `/floor/all` also watches for a rollback
/// that SQLite makes by itself, and gives the charge a savepoint.
pub async fn router(shop: Services) -> Result<Router> {
    let schema = "
        CREATE TABLE keys (
            scope TEXT, key TEXT, digest TEXT, result TEXT, expires_at BIGINT, PRIMARY KEY (scope, key)
        );
        CREATE INDEX expiry ON keys (expires_at)";
    sqlx::raw_sql(schema).execute(&shop.pool).await?;
    Ok(Router::new()
        .route("/floor/key", post(serve::<false>))
        .route("/floor/all", post(serve::<true>))
        .layer(CorrelationLayer::new())
        .with_state(shop))
}

async fn serve<const ALL: bool>(
    State(shop): State<Services>,
    headers: HeaderMap,
    Json(order): Json<Order>,
) -> Result<(StatusCode, Json<Receipt>), StatusCode> {
    let receipt = checkout::<ALL>(&shop, &headers, &order).await;
    let receipt = receipt.or(Err(StatusCode::INTERNAL_SERVER_ERROR))?;
    Ok((StatusCode::CREATED, Json(receipt)))
}

async fn checkout<const ALL: bool>(
    shop: &Services,
    headers: &HeaderMap,
    order: &Order,
) -> Result<Receipt> {
    let (token, key) = (&headers["authorization"], &headers["idempotency-key"]);
    let user = db::user(&shop.pool, Some(token.to_str()?)).await?;
    let user = user.context("no such user")?;
    let (scope, key) = (if ALL { "all" } else { "key" }, key.to_str()?);
    let digest = format!("{:x}", Sha256::digest(serde_json::to_vec(order)?));
    let now = SystemTime::now().duration_since(UNIX_EPOCH)?.as_millis() as i64;

    let mut tx = shop.pool.begin_with("BEGIN IMMEDIATE").await?;
    if ALL {
        tx.lock_handle().await?.set_rollback_hook(|| ());
    }
    let find = "SELECT digest, result FROM keys WHERE scope = ? AND key = ? AND expires_at > ?";
    let find = sqlx::query(find).bind(scope).bind(key).bind(now);
    ensure!(find.fetch_optional(&mut *tx).await?.is_none(), "a used key");

    let steps = async {
        let partner = &shop.partner;
        let quotes = tokio::try_join!(partner.price(&order.sku), partner.postage(&order.address));
        let (price, postage) = quotes?;
        let cents = price * order.units + postage;
        ensure!(db::reserve(&mut tx, &user.tenant, &order.sku, order.units).await?);
        let charge = if ALL {
            let attempt = tx.begin().await?;
            let charge = timeout(ATTEMPT, shop.gateway.charge(key, cents)).await??;
            attempt.commit().await?;
            charge
        } else {
            timeout(ATTEMPT, shop.gateway.charge(key, cents)).await??
        };
        let parcel = partner.book(&order.address).await?;
        let order = db::insert_order(&mut tx, &user.tenant, cents, &charge, &parcel, None).await?;

        let receipt = Receipt { order, cents };
        let store = sqlx::query("INSERT OR REPLACE INTO keys VALUES (?, ?, ?, ?, ?)");
        let store = store.bind(scope).bind(key).bind(digest);
        let store = store.bind(serde_json::to_string(&receipt)?).bind(now + DAY);
        store.execute(&mut *tx).await?;
        Ok(receipt)
    };
    let receipt = timeout(OVERALL, steps).await??;
    tx.commit().await?;
    shop.mailer.send(&user.email, receipt.order).await?;
    Ok(receipt)
}
