//! Which HTTP status an [`Error`] calls for.

use axum::http::StatusCode;

use crate::{Error, ErrorKind, Report, TimedOut};

/// The report of the failure or the skip that the error stands for. One that came through `strict()?` or
/// `into_value()?` says no more than the nested run's own.
pub(super) fn innermost_report(error: &Error) -> Option<&Report> {
    let skip = error
        .report()
        .filter(|report| error.kind() == ErrorKind::NoValue && report.is_skipped());
    let report = error.failure().or(skip)?;
    let nested = report.cause().and_then(|cause| cause.downcast_ref());
    nested.and_then(innermost_report).or(Some(report))
}

pub(super) fn status_of(error: &Error) -> StatusCode {
    match innermost_report(error).and_then(status_of_report) {
        Some(status) => status,
        None if error.downcast_ref::<TimedOut>().is_some() => StatusCode::GATEWAY_TIMEOUT,
        None => StatusCode::INTERNAL_SERVER_ERROR,
    }
}

/// `None` for a fault.
fn status_of_report(report: &Report) -> Option<StatusCode> {
    Some(match report.code() {
        _ if report.is_skipped() => StatusCode::CONFLICT,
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

/// The 4xx that a halt has asked for with `http_status`.
pub(super) fn chosen_status(error: &Error) -> Option<StatusCode> {
    let number = innermost_report(error)?
        .metadata()
        .get("http_status")?
        .as_u64()?;
    let status = StatusCode::from_u16(number.try_into().ok()?).ok()?;
    status.is_client_error().then_some(status)
}
