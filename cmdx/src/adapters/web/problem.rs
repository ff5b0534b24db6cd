//! An [`Error`] as an HTTP response.

use std::time::Duration;

use axum::http::header::{CONTENT_TYPE, RETRY_AFTER};
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use serde_json::{Map, Value};

use crate::ending::problem::Complaint;
use crate::support::clock::whole_seconds;
use crate::support::log::log;
use crate::{Error, Errors, Violation};

/// An RFC 9457 problem, sent as `application/problem+json`. A handler makes one from an [`Error`] with `?`.
///
/// Its status is the error's [`http_status`](Error::http_status), and its body the
/// [`problem_json`](Error::problem_json). A 429 or a 503 has the error's
/// [`retry_after`](Error::retry_after) as `Retry-After`, and the fault behind a 500 is logged.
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
    complaint: Complaint,
    retry_after: Option<Duration>,
    keys: Map<String, Value>,
    /// The message of a fault, for the log.
    fault: Option<String>,
}

impl Problem {
    /// A problem with only this status.
    pub fn new(status: StatusCode) -> Self {
        Self(Box::new(Parts {
            status,

            ..Parts::default()
        }))
    }

    /// The status that it will be sent with.
    pub fn status(&self) -> StatusCode {
        self.0.status
    }

    /// The invalid fields, under serde's names.
    pub fn errors(&self) -> &Errors {
        &self.0.complaint.errors
    }

    /// Changes the status. That never brings a fault's cause into the body.
    pub fn with_status(mut self, status: StatusCode) -> Self {
        self.0.status = status;
        self
    }

    /// Changes the messages, as [`Errors::translate`] does.
    pub fn translate(mut self, message: impl FnMut(&Violation) -> Option<String>) -> Self {
        self.0.complaint.errors = self.0.complaint.errors.translate(message);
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
        problem.0.complaint = Complaint {
            code: Some(code.to_owned()),
            detail,
            errors,
        };
        problem
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        let status =
            StatusCode::from_u16(error.http_status()).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        Self(Box::new(Parts {
            status,
            complaint: Complaint::of(&error),
            retry_after: error.retry_after(),
            keys: Map::new(),
            fault: (status == StatusCode::INTERNAL_SERVER_ERROR).then(|| error.to_string()),
        }))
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
        let mut body = parts.complaint.body(status.as_u16());
        if let Some(fault) = parts.fault.as_ref().filter(|_| !status.is_client_error()) {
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
        let wait = wait.map(|wait| [(RETRY_AFTER, HeaderValue::from(whole_seconds(wait)))]);
        (status, kind, wait, body.to_string()).into_response()
    }
}

/// The response of its [`Problem`]. Needs the `axum` feature.
impl IntoResponse for Error {
    fn into_response(self) -> Response {
        Problem::from(self).into_response()
    }
}
