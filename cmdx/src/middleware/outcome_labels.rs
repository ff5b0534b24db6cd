//! Sorts the ways that a run can end, for logs and metrics.

use crate::prelude::*;

/// How a run left a layer.
#[derive(Clone, Copy)]
pub(super) struct OutcomeLabels {
    /// A status, `raised`, or `abandoned`.
    pub(super) status: &'static str,
    /// One of a fixed set, so that it can be a label.
    pub(super) kind: &'static str,
}

impl OutcomeLabels {
    /// By a panic or a dropped future.
    pub(super) fn abandoned() -> Self {
        let kind = if std::thread::panicking() {
            "panic"
        } else {
            "dropped"
        };
        Self {
            status: "abandoned",
            kind,
        }
    }

    pub(super) fn of(result: &Flow<Status>, cx: &RunContext) -> Self {
        let (status, kind) = match (result, cx.report()) {
            (Ok(Status::Failed), Some(report)) => ("failed", kind_of_failure(report)),
            (Ok(status), _) => (status.as_str(), "ok"),
            (Err(_), _) => ("raised", "fault"),
        };
        Self { status, kind }
    }

    /// Whether something is wrong with the service, and not with the request.
    #[cfg(feature = "tracing")]
    pub(super) fn is_fault(self) -> bool {
        matches!(self.kind, "fault" | "timeout" | "panic")
    }
}

fn kind_of_failure(report: &Report) -> &'static str {
    let limits = [
        "timeout",
        "rate_limited",
        "circuit_open",
        "overloaded",
        "locked",
    ];
    match limits.into_iter().find(|&code| report.code() == Some(code)) {
        _ if report.errors().are_about_input() => "invalid",
        _ if report.is_rejected() => "rejected",
        Some(code) => code,
        None if report.cause().is_some() || !report.errors().is_empty() => "fault",
        None => "rejected",
    }
}
