//! The payments tasks behind axum.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Context;
use axum::extract::{State, rejection::JsonRejection};
use axum::http::{StatusCode, header::RETRY_AFTER};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router, routing::post};
use clap::Parser;
use cmdx::middleware::{Correlate, RateLimit};
use cmdx::prelude::*;
use cmdx::tower::CorrelationLayer;
use cmdx_examples::{charge::ChargeCard, gateway::ConnectionError, services::Services};
use serde_json::json;

/// Serves `POST /charges`.
#[derive(Parser)]
struct Arguments {
    /// Where to listen.
    #[arg(default_value = "127.0.0.1:3000")]
    address: SocketAddr,
}

/// A charge from the web, where each customer has a quota.
#[task]
struct PostCharge(ChargeCard, Services);

#[task]
impl PostCharge {
    register!(middleware, Correlate);
    register!(middleware, RateLimit, with: |task| RateLimit::new(5, Duration::from_secs(60)).key(task.0.customer_id));

    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        let mut own = self.1.context();
        own.set_correlation_id(cx.correlation_id().unwrap_or_default());
        let report = self.0.execute_or_refund(own).await?;
        throw!(report);
        let charge_id = &report.metadata()["charge_id"];
        match report.reason() {
            Some(reason) => skip!(reason, charge_id: charge_id),
            None => success!(charge_id: charge_id),
        }
    }
}

async fn create(
    State(services): State<Services>,
    body: Result<Json<ChargeCard>, JsonRejection>,
) -> Response {
    let task = match body {
        Ok(Json(task)) => task,
        Err(rejection) => {
            let body = json!({ "status": "failed", "errors": { "body": [rejection.body_text()] } });
            return (rejection.status(), Json(body)).into_response();
        }
    };
    match PostCharge(task, services).execute().await {
        Ok(outcome) => respond(&outcome),
        Err(error) => {
            eprintln!("{error}");
            StatusCode::INTERNAL_SERVER_ERROR.into_response()
        }
    }
}

fn respond(report: &Report) -> Response {
    let metadata = report.metadata();
    let mut reason = report.reason();
    let status = match (
        report.status(),
        metadata.get("code").and_then(|code| code.as_str()),
    ) {
        (Status::Success, _) => StatusCode::CREATED,
        (Status::Skipped, _) => StatusCode::OK,
        _ if !report.errors().is_empty() => StatusCode::UNPROCESSABLE_ENTITY,
        (_, Some("rate_limited")) => StatusCode::TOO_MANY_REQUESTS,
        (_, Some("circuit_open")) => StatusCode::SERVICE_UNAVAILABLE,
        (_, Some("timeout")) => StatusCode::GATEWAY_TIMEOUT,
        (_, Some(_)) => StatusCode::PAYMENT_REQUIRED,
        _ => {
            // A cause's message is for the log, not for the client.
            eprintln!("{report}");
            reason = Some("the charge could not be completed");
            match report.cause() {
                Some(cause) if cause.is::<ConnectionError>() => StatusCode::BAD_GATEWAY,
                _ => StatusCode::INTERNAL_SERVER_ERROR,
            }
        }
    };
    let retry_after = metadata
        .get("retry_after")
        .map(|seconds| [(RETRY_AFTER, seconds.to_string())]);
    let body = json!({ "status": report.status(), "reason": reason, "errors": report.errors(), "metadata": metadata });
    (status, retry_after, Json(body)).into_response()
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
    Ok(axum::serve(listener, app)
        .with_graceful_shutdown(interrupted)
        .await?)
}
