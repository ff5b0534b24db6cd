//! An [`Error`] as an HTTP response.

use std::collections::HashSet;

use axum::http::header::{CONTENT_TYPE, RETRY_AFTER};
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use serde_json::{Map, Value, json};

use super::status::{chosen_status, innermost_report, status_of};
use crate::support::log::log;
use crate::{Error, Errors, Violation};

/// The most fields that one response names.
const MOST_FIELDS: usize = 100;

/// An RFC 9457 problem, sent as `application/problem+json`. A handler makes one from an [`Error`] with `?`.
///
/// | End | Status |
/// |---|---|
/// | invalid input | 422 |
/// | any other rejection, or a `fail!` with no cause | 400 |
/// | a skip with no value, `idempotency_mismatch`, `idempotency_in_progress` or `locked` | 409 |
/// | `rate_limited`, with `Retry-After` | 429 |
/// | any of those with an `http_status` from 400 to 499 | that status |
/// | `circuit_open`, with `Retry-After`, or `overloaded` | 503 |
/// | timed out | 504 |
/// | a fault, a missing output or a broken rule | 500 |
///
/// Every body has `type`, `title` and `status`. A 4xx adds the `code` if there is one, and the reason as
/// `detail`, unless it is a skip's. A 5xx adds nothing, and a fault behind it is logged.
///
/// Invalid input adds `errors`, from each path to its messages, and `violations`, a list of [`Violation`]s.
/// Paths have [serde's names](Errors::with_serde_names). It names at most 100 fields, and counts the rest
/// in `omitted`.
///
/// ```
/// use axum::http::StatusCode;
/// use cmdx::web::Problem;
///
/// fn answer(error: cmdx::Error) -> Problem {
///     let is_declined = error.code() == Some("declined");
///     let problem = Problem::from(error)
///         .translate(|violation| (violation.code() == "present").then(|| "fehlt".into()))
///         .with("help", "https://example.com/help");
///     if is_declined { problem.with_status(StatusCode::PAYMENT_REQUIRED) } else { problem }
/// }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Problem(Box<Parts>);

#[derive(Clone, Debug, Default)]
struct Parts {
    status: StatusCode,
    /// These three are shown only in a 4xx, and are set only if the client is to blame.
    code: Option<String>,
    detail: Option<String>,
    errors: Errors,
    has_violations: bool,
    retry_after: Option<u64>,
    keys: Map<String, Value>,
    /// The message of a fault, for the log.
    fault: Option<String>,
}

impl Problem {
    /// A problem with only this status.
    pub fn new(status: StatusCode) -> Self {
        Self(Box::new(Parts {
            status,
            has_violations: true,
            ..Parts::default()
        }))
    }

    /// The status that it will be sent with.
    pub fn status(&self) -> StatusCode {
        self.0.status
    }

    /// The invalid fields, under serde's names.
    pub fn errors(&self) -> &Errors {
        &self.0.errors
    }

    /// Changes the status. That never brings a fault's cause into the body.
    pub fn with_status(mut self, status: StatusCode) -> Self {
        self.0.status = status;
        self
    }

    /// Changes the messages, as [`Errors::translate`] does.
    pub fn translate(mut self, message: impl FnMut(&Violation) -> Option<String>) -> Self {
        self.0.errors = self.0.errors.translate(message);
        self
    }

    /// Adds a key to the body, or replaces one such as `type` or `detail`.
    pub fn with(mut self, key: impl Into<String>, value: impl Into<Value>) -> Self {
        self.0.keys.insert(key.into(), value.into());
        self
    }

    pub(super) fn of_body(
        status: StatusCode,
        code: &str,
        detail: Option<String>,
        errors: Errors,
    ) -> Self {
        let mut problem = Self::new(status);
        (problem.0.code, problem.0.detail, problem.0.errors) =
            (Some(code.to_owned()), detail, errors);
        problem
    }

    fn of_error(error: &Error) -> Self {
        let (status, report) = (status_of(error), innermost_report(error));
        let mut problem = Self::new(status);
        let parts = &mut *problem.0;
        parts.retry_after =
            report.and_then(|report| report.metadata().get("retry_after")?.as_u64());
        parts.fault = (status == StatusCode::INTERNAL_SERVER_ERROR).then(|| error.to_string());
        if let Some(report) = report.filter(|_| status.is_client_error()) {
            parts.code = report.code().map(str::to_owned);
            parts.errors = report.errors().with_serde_names();
            parts.detail = report
                .reason()
                .filter(|_| !report.is_skipped() && parts.errors.is_empty())
                .map(str::to_owned);
        }
        problem
    }
}

impl Parts {
    fn explain(&self, body: &mut Value) {
        for (key, text) in [("code", &self.code), ("detail", &self.detail)] {
            if let Some(text) = text {
                body[key] = text.as_str().into();
            }
        }
        if self.errors.is_empty() {
            return;
        }
        let paths: HashSet<_> = self
            .errors
            .iter()
            .take(MOST_FIELDS)
            .map(|(path, _)| path)
            .collect();
        let shown = self
            .errors
            .violations()
            .filter(|violation| paths.contains(violation.path()));
        let shown = Errors::collect(shown.cloned());
        body["errors"] = Value::Object(
            shown
                .iter()
                .map(|(path, messages)| (path.to_owned(), messages.into()))
                .collect(),
        );
        body["detail"] = shown.to_string().into();
        if self.has_violations {
            body["violations"] = json!(Vec::from_iter(shown.violations()));
        }
        if let omitted @ 1.. = self.errors.len() - shown.len() {
            body["detail"] = format!("{shown}; and {omitted} more").into();
            body["omitted"] = omitted.into();
        }
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        let problem = Self::of_error(&error);
        match chosen_status(&error).filter(|_| problem.status().is_client_error()) {
            Some(status) => problem.with_status(status),
            None => problem,
        }
    }
}

/// A 422 for errors that a handler has found by itself.
impl From<Errors> for Problem {
    fn from(errors: Errors) -> Self {
        Self::of_body(
            StatusCode::UNPROCESSABLE_ENTITY,
            "invalid",
            None,
            errors.with_serde_names(),
        )
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let (parts, status) = (&self.0, self.0.status);
        let mut body = json!({ "type": "about:blank", "title": status.canonical_reason().unwrap_or("Error"), "status": status.as_u16() });
        if status.is_client_error() {
            parts.explain(&mut body);
        } else if let Some(fault) = &parts.fault {
            log!(ERROR, "answering {} for {fault:?}", status.as_u16());
        }
        for (key, value) in &parts.keys {
            body[key] = value.clone();
        }
        let kind = [(
            CONTENT_TYPE,
            HeaderValue::from_static("application/problem+json"),
        )];
        let asks_to_wait = [
            StatusCode::TOO_MANY_REQUESTS,
            StatusCode::SERVICE_UNAVAILABLE,
        ]
        .contains(&status);
        let wait = parts.retry_after.filter(|_| asks_to_wait);
        let wait = wait.map(|seconds| [(RETRY_AFTER, HeaderValue::from(seconds))]);
        (status, kind, wait, body.to_string()).into_response()
    }
}

/// The response of a [`Problem`], without `violations` and with no regard to `http_status`. Needs the
/// `axum` feature.
impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let mut problem = Problem::of_error(&self);
        problem.0.has_violations = false;
        problem.into_response()
    }
}
