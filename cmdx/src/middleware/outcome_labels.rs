//! Sorts the ways that a run can end, for logs and metrics.

use super::internals::Class;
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
            (Ok(Status::Failed), Some(report)) => ("failed", Class::of_report(report).label()),
            (Ok(status), _) => (status.as_str(), "ok"),
            (Err(halt), _) => (
                "raised",
                halt.late_failure()
                    .map_or(Class::Fault, Class::of_report)
                    .label(),
            ),
        };
        Self { status, kind }
    }

    /// Whether something is wrong with the service, and not with the request.
    #[cfg(feature = "tracing")]
    pub(super) fn is_fault(self) -> bool {
        matches!(self.kind, "fault" | "timeout" | "panic")
    }
}
