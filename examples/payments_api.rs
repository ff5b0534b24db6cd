//! The payments tasks behind axum, in English and German, with an OpenAPI document.

use std::net::SocketAddr;
use std::time::Duration;

use aide::axum::{ApiRouter, routing::post_with};
use aide::openapi::OpenApi;
use aide::{NoApi, UseApi};
use anyhow::Context;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, header::ACCEPT_LANGUAGE};
use axum::routing::get;
use clap::Parser;
use cmdx::prelude::*;
use cmdx::web::{Json, Problem};
use cmdx::{Violation, tower::CorrelationLayer};
use cmdx_examples::charge::{ChargeCard, FromTheWeb};
use cmdx_examples::{gateway::ConnectionError, services::Services};
use serde_json::{Value, json};

/// Serves `POST /charges` and `GET /openapi.json`.
#[derive(Parser)]
struct Arguments {
    /// Where to listen.
    #[arg(default_value = "127.0.0.1:3000")]
    address: SocketAddr,
}

type Answer = Result<(StatusCode, Json<Value>), Problem>;

/// aide describes the body as it would axum's own `Json`.
type Body = UseApi<Result<Json<ChargeCard>, Problem>, axum::Json<ChargeCard>>;

async fn create(State(services): State<Services>, headers: HeaderMap, body: Body) -> NoApi<Answer> {
    let answer = charge(&services, body.into_inner()).await;
    NoApi(match prefers_german(&headers) {
        true => answer.map_err(|problem| problem.translate(in_german)),
        false => answer,
    })
}

async fn charge(services: &Services, body: Result<Json<ChargeCard>, Problem>) -> Answer {
    let Json(task) = body?;
    let outcome = task.execute_in(services.context().with(FromTheWeb)).await?;
    if outcome.downcast_ref::<ConnectionError>().is_some() {
        return Err(Problem::new(StatusCode::BAD_GATEWAY));
    }
    let status = match outcome.metadata().contains_key("replayed") {
        true => StatusCode::OK,
        false => StatusCode::CREATED,
    };
    let metadata =
        json!({ "correlation_id": outcome.correlation_id(), "charge_id": outcome.into_value()? });
    Ok((status, Json(json!({ "metadata": metadata }))))
}

/// Whether `Accept-Language` gives German more weight than English.
fn prefers_german(headers: &HeaderMap) -> bool {
    let header = headers
        .get(ACCEPT_LANGUAGE)
        .and_then(|header| header.to_str().ok());
    let languages = accept_language::parse(header.unwrap_or_default());
    let mut known = languages.iter().filter_map(|tag| {
        ["de", "en"]
            .into_iter()
            .find(|own| tag.split('-').next() == Some(own))
    });
    known.next() == Some("de")
}

fn in_german(violation: &Violation) -> Option<String> {
    let limit = violation.params().get(violation.code());
    Some(match violation.code() {
        "min" => format!("muss mindestens {} sein", limit?),
        "max" => format!("darf höchstens {} sein", limit?),
        "min_len" => "ist zu kurz".into(),
        "max_len" => "ist zu lang".into(),
        "one_of" => format!("muss einer dieser Werte sein: {}", limit?),
        "present" => "fehlt".into(),
        "type" => "hat den falschen Typ".into(),
        "unknown_field" => "ist unbekannt".into(),
        "not_a_sku" => "ist keine Artikelnummer".into(),
        _ => return None,
    })
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let address = Arguments::parse().address;
    let listener = tokio::net::TcpListener::bind(address).await;
    let listener = listener.with_context(|| format!("cannot listen on {address}"))?;
    let mut document = OpenApi::default();
    let charges = post_with(create, |operation| {
        operation
            .summary("Charges a card")
            .response::<201, axum::Json<Value>>()
    });
    let app = ApiRouter::new()
        .api_route("/charges", charges)
        .finish_api_with(&mut document, |api| api.title("Payments").version("1"))
        .route("/openapi.json", get(async || Json(document)))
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
