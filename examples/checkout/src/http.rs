//! One handler for each version.

use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::{Json, Router, routing::post};
use cmdx::AsyncTask;
use cmdx::tower::CorrelationLayer;

use crate::error::AppError;
use crate::operation::Checkout;
use crate::plain;
use crate::services::{Caller, Receipt, Services};

type Reply = Result<(StatusCode, Json<Receipt>), AppError>;

/// Serves `POST /orders` on cmdx, and `POST /plain/orders` without.
pub fn router(services: Services) -> Router {
    Router::new()
        .route("/orders", post(on_cmdx))
        .route("/plain/orders", post(in_plain_rust))
        .layer(CorrelationLayer::new())
        .with_state(services)
}

async fn on_cmdx(
    State(services): State<Services>,
    headers: HeaderMap,
    Json(task): Json<Checkout>,
) -> Reply {
    let outcome = task.execute_in(services.context(caller(&headers))).await?;
    let is_new = !outcome.metadata().contains_key("replayed");
    reply(outcome.into_value()?, is_new)
}

async fn in_plain_rust(
    State(services): State<Services>,
    headers: HeaderMap,
    Json(order): Json<plain::Order>,
) -> Reply {
    let (receipt, is_new) = plain::checkout(&services, &caller(&headers), &order).await?;
    reply(receipt, is_new)
}

fn caller(headers: &HeaderMap) -> Caller {
    let [token, tenant, key] = ["authorization", "x-tenant", "idempotency-key"]
        .map(|name| Some(headers.get(name)?.to_str().ok()?.to_owned()));
    Caller { token, tenant, key }
}

fn reply(receipt: Receipt, is_new: bool) -> Reply {
    let status = if is_new {
        StatusCode::CREATED
    } else {
        StatusCode::OK
    };
    Ok((status, Json(receipt)))
}
