//! The payments tasks behind axum.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Context;
use axum::extract::{State, rejection::JsonRejection};
use axum::http::{StatusCode, header::CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router, routing::post};
use clap::Parser;
use cmdx::prelude::*;
use cmdx::tower::CorrelationLayer;
use cmdx_examples::charge::{ChargeCard, FromTheWeb, Refusal};
use cmdx_examples::{gateway::ConnectionError, services::Services};
use serde_json::{Value, json};

/// Serves `POST /charges`.
#[derive(Parser)]
struct Arguments {
    /// Where to listen.
    #[arg(default_value = "127.0.0.1:3000")]
    address: SocketAddr,
}

/// What this service answers in its own way. It hands the rest over to cmdx.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
enum ApiError {
    Body(#[from] JsonRejection),
    Task(#[from] cmdx::Error),
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let (status, mut problem) = match self {
            Self::Body(rejection) => (
                rejection.status(),
                json!({ "errors": { "body": [rejection.body_text()] } }),
            ),
            Self::Task(error) => match error.downcast_ref::<Refusal>() {
                Some(refusal) => (
                    StatusCode::PAYMENT_REQUIRED,
                    json!({ "detail": refusal.to_string(), "code": error.code() }),
                ),
                None if error.downcast_ref::<ConnectionError>().is_some() => {
                    (StatusCode::BAD_GATEWAY, json!({}))
                }
                None => return error.into_response(),
            },
        };
        problem["status"] = status.as_u16().into();
        problem["title"] = status.canonical_reason().into();
        (
            status,
            [(CONTENT_TYPE, "application/problem+json")],
            Json(problem),
        )
            .into_response()
    }
}

async fn create(
    State(services): State<Services>,
    body: Result<Json<ChargeCard>, JsonRejection>,
) -> Result<(StatusCode, Json<Value>), ApiError> {
    let Json(task) = body?;
    let outcome = task.execute_in(services.context().with(FromTheWeb)).await?;
    let is_repeated = outcome.metadata().contains_key("replayed");
    let status = if is_repeated {
        StatusCode::OK
    } else {
        StatusCode::CREATED
    };
    let metadata =
        json!({ "correlation_id": outcome.correlation_id(), "charge_id": outcome.into_value()? });
    Ok((status, Json(json!({ "metadata": metadata }))))
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let address = Arguments::parse().address;
    let listener = tokio::net::TcpListener::bind(address).await;
    let listener = listener.with_context(|| format!("cannot listen on {address}"))?;
    let app = Router::new()
        .route("/charges", post(create))
        .layer(CorrelationLayer::new());
    let app = app.with_state(Services::start().await?);

    let url = format!("http://{}/charges", listener.local_addr()?);
    println!("listening on {url}");
    println!(r#"try: curl -i {url} --json '{{"customer_id": 42, "amount_cents": 5000}}'"#);
    let interrupted = async { tokio::signal::ctrl_c().await.unwrap_or_default() };
    axum::serve(listener, app)
        .with_graceful_shutdown(interrupted)
        .await?;
    // The refunds of clients that hung up are still running in the background.
    for action in cmdx::drain(Duration::from_secs(20)).await {
        eprintln!("finish by hand: {action}");
    }
    Ok(())
}
