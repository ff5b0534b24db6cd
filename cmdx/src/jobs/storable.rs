//! Taking NUL out of what a queue stores of a job's end. Postgres refuses it, and apalis's worker
//! would then stop, with the jobs beside this one unacknowledged.

use serde_json::Value;

use crate::Report;
use crate::ending::cause::DynError;

pub(crate) fn text(text: &str) -> String {
    text.replace('\0', "\u{fffd}")
}

/// The value with no NUL in any text or key.
pub(crate) fn json(value: Value) -> Value {
    match value {
        Value::String(own) => text(&own).into(),
        Value::Array(items) => items.into_iter().map(json).collect(),
        Value::Object(map) => Value::Object(
            map.into_iter()
                .map(|(key, value)| (text(&key), json(value)))
                .collect(),
        ),
        other => other,
    }
}

/// The report itself if it has no NUL.
pub(crate) fn report(report: Report) -> Report {
    if !serde_json::to_string(&report).is_ok_and(|stored| stored.contains("\\u0000")) {
        return report;
    }
    serde_json::to_value(&report)
        .map(json)
        .and_then(serde_json::from_value)
        .unwrap_or(report)
}

/// The error itself if its message has no NUL.
pub(crate) fn error(error: impl Into<Box<DynError>>) -> Box<DynError> {
    let error = error.into();
    match error.to_string() {
        message if message.contains('\0') => text(&message).into(),
        _ => error,
    }
}
