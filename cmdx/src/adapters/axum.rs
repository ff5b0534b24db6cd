//! An [`Error`] as an HTTP response.

use axum_core::response::{IntoResponse, Response};
use http::header::{CONTENT_TYPE, RETRY_AFTER};
use http::{HeaderValue, StatusCode};
use serde_json::{Map, Value, json};

use crate::support::log::log;
use crate::{Error, Report, TimedOut};

/// An RFC 9457 problem, as `application/problem+json`. Needs the `axum` feature.
///
/// | End | Status |
/// |---|---|
/// | invalid input, with `errors` under [serde's names](crate::Errors::with_serde_names) | 422 |
/// | any other rejection, or a `fail!` with no cause | 400 |
/// | `idempotency_mismatch`, `idempotency_in_progress` or `locked` | 409 |
/// | `rate_limited`, with `Retry-After` | 429 |
/// | `circuit_open`, with `Retry-After`, or `overloaded` | 503 |
/// | timed out | 504 |
/// | a fault, a missing output or a broken rule | 500 |
///
/// Every body has `type`, `title` and `status`. A 4xx adds the reason as `detail`, and the `code`
/// if there is one. A 5xx adds nothing, and the error behind a 500 is logged.
///
/// ```
/// use axum::{Json, Router, routing::post};
/// use cmdx::prelude::*;
///
/// #[task]
/// #[derive(serde::Deserialize)]
/// struct Double { #[input(max = 100)] n: u32 }
///
/// #[task]
/// impl Double {
///     async fn work(&mut self) -> Flow<u32> { Ok(self.n * 2) }
/// }
///
/// async fn double(Json(task): Json<Double>) -> Result<Json<u32>, cmdx::Error> {
///     Ok(Json(task.execute().await?.into_value()?))
/// }
///
/// let app: Router = Router::new().route("/double", post(double));
/// ```
impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let failure = innermost_failure(&self);
        let status = match failure.and_then(status_of) {
            Some(status) => status,
            None if self.downcast_ref::<TimedOut>().is_some() => StatusCode::GATEWAY_TIMEOUT,
            None => {
                log!(ERROR, "answering 500 for {:?}", self.to_string());
                StatusCode::INTERNAL_SERVER_ERROR
            }
        };
        let mut problem = json!({ "type": "about:blank", "title": status.canonical_reason(), "status": status.as_u16() });
        if let Some(report) = failure.filter(|_| status.is_client_error()) {
            explain(report, &mut problem);
        }
        let kind = [(
            CONTENT_TYPE,
            HeaderValue::from_static("application/problem+json"),
        )];
        let wait = failure
            .filter(|_| {
                [
                    StatusCode::TOO_MANY_REQUESTS,
                    StatusCode::SERVICE_UNAVAILABLE,
                ]
                .contains(&status)
            })
            .and_then(|report| report.metadata().get("retry_after")?.as_u64())
            .map(|seconds| [(RETRY_AFTER, HeaderValue::from(seconds))]);
        (status, kind, wait, problem.to_string()).into_response()
    }
}

/// A failure that came through `strict()?` says no more than the nested run's own.
fn innermost_failure(error: &Error) -> Option<&Report> {
    let report = error.failure()?;
    let nested = report.cause().and_then(|cause| cause.downcast_ref());
    nested.and_then(innermost_failure).or(Some(report))
}

/// `None` for a fault.
fn status_of(report: &Report) -> Option<StatusCode> {
    Some(match report.code() {
        _ if report.errors().are_about_input() => StatusCode::UNPROCESSABLE_ENTITY,
        Some("idempotency_mismatch") => StatusCode::CONFLICT,
        _ if report.is_rejected() => StatusCode::BAD_REQUEST,
        Some("locked" | "idempotency_in_progress") if report.cause().is_none() => {
            StatusCode::CONFLICT
        }
        Some("timeout") => StatusCode::GATEWAY_TIMEOUT,
        Some("circuit_open" | "overloaded") => StatusCode::SERVICE_UNAVAILABLE,
        _ if report.cause().is_some() || !report.errors().is_empty() => return None,
        Some("rate_limited") => StatusCode::TOO_MANY_REQUESTS,
        _ => StatusCode::BAD_REQUEST,
    })
}

fn explain(report: &Report, problem: &mut Value) {
    let errors = report.errors().with_serde_names();
    if !errors.is_empty() {
        let fields = errors
            .iter()
            .map(|(field, messages)| (field.to_owned(), messages.into()));
        problem["errors"] = Map::from_iter(fields).into();
        problem["detail"] = errors.to_string().into();
    } else if let Some(reason) = report.reason() {
        problem["detail"] = reason.into();
    }
    if let Some(code) = report.code() {
        problem["code"] = code.into();
    }
}
