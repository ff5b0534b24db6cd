//! An error as the body of an RFC 9457 problem.

use std::collections::HashSet;

use serde_json::{Value, json};

use super::verdict::answer_of;
use crate::{Error, Errors};

/// The most fields that one response names.
const MOST_FIELDS: usize = 100;

/// The most bytes of violations in one response. Each stands there three times, so that stays under 64 KB.
const MOST_BYTES: usize = 20_000;

/// What a client is told of its own mistake.
#[derive(Clone, Debug, Default)]
pub(crate) struct Complaint {
    pub(crate) code: Option<String>,
    pub(crate) detail: Option<String>,
    pub(crate) errors: Errors,
}

impl Error {
    /// The body of an RFC 9457 problem, to send as `application/problem+json` with the
    /// [`http_status`](Self::http_status).
    ///
    /// Every body has `type`, `title` and `status`, and a 5xx has nothing more. A 4xx adds the `code` if
    /// there is one, and the reason as `detail`, unless it is a skip's.
    ///
    /// Invalid input adds `errors`, from each path to its messages, and `violations`, a list of
    /// [`Violation`](crate::Violation)s. Paths have [serde's names](Errors::with_serde_names). It names at
    /// most 100 fields in 64 KB, and counts the rest in `omitted`.
    ///
    /// ```
    /// use cmdx::prelude::*;
    ///
    /// #[task]
    /// struct Show;
    ///
    /// #[task]
    /// impl Show {
    ///     fn work(&mut self) -> Flow { fail!("sign in first", http_status: 401) }
    /// }
    ///
    /// let body = Show.execute_strict().unwrap_err().problem_json();
    /// assert_eq!((&body["title"], &body["detail"]), (&"Unauthorized".into(), &"sign in first".into()));
    /// ```
    pub fn problem_json(&self) -> Value {
        Complaint::of(self).body(self.http_status())
    }
}

impl Complaint {
    /// This is empty unless the client is to blame.
    pub(crate) fn of(error: &Error) -> Self {
        let Some(report) = answer_of(error).filter(|_| error.http_status() < 500) else {
            return Self::default();
        };
        let errors = report.errors().with_serde_names();
        let detail = report
            .reason()
            .filter(|_| !report.is_skipped() && errors.is_empty());
        Self {
            code: report.code().map(str::to_owned),
            detail: detail.map(str::to_owned),
            errors,
        }
    }

    /// The body of a response with this status. Only a 4xx shows the complaint.
    pub(crate) fn body(&self, status: u16) -> Value {
        let known = http::StatusCode::from_u16(status).ok();
        let title = known
            .and_then(|known| known.canonical_reason())
            .unwrap_or("Error");
        let mut body = json!({ "type": "about:blank", "title": title, "status": status });
        if (400..500).contains(&status) {
            self.explain(&mut body);
        }
        body
    }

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
        let mut bytes = 0;
        let shown = shown.take_while(|violation| {
            bytes += json!(violation).to_string().len();
            bytes <= MOST_BYTES
        });
        let shown = Errors::collect(shown.cloned());
        body["errors"] = Value::Object(
            shown
                .iter()
                .map(|(path, messages)| (path.to_owned(), messages.into()))
                .collect(),
        );
        body["detail"] = shown.to_string().into();
        body["violations"] = json!(Vec::from_iter(shown.violations()));
        if let omitted @ 1.. = self.errors.len() - shown.len() + self.errors.omitted() {
            body["detail"] = format!("{shown}; and {omitted} more").into();
            body["omitted"] = omitted.into();
        }
    }
}
