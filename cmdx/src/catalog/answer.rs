//! [`Answer`].

use serde_json::Value;

use crate::ending::flow::signal::Signal;
use crate::{Error, Errors, Outcome, Report, RunContext, SerializeValue, Status, Task};

/// How a run from a catalog ended: its report, and its value as JSON.
#[must_use = "the task may have failed: check the report"]
#[derive(Clone, Debug, serde::Serialize)]
pub struct Answer {
    report: Report,
    value: Value,
}

impl Answer {
    pub(super) fn of<T: SerializeValue>(outcome: Outcome<T>) -> Result<Self, Error> {
        let Outcome { report, value, .. } = outcome;
        let written = match report.status() {
            Status::Failed => Ok(Value::Null),
            _ => T::__write(&value, serde_json::value::Serializer),
        };
        match written {
            Ok(value) => Ok(Self { report, value }),
            Err(why) => Err(Error::no_value(
                report,
                &format!("JSON cannot hold its value: {why}"),
            )),
        }
    }

    /// The answer to input from which no task could be made.
    pub(super) fn invalid<T: Task>(errors: Errors, mut cx: RunContext) -> Self {
        cx.begin(T::DECLARATION, false);
        Self {
            report: cx
                .current_report()
                .answered_by(Signal::of_errors(errors).into()),
            value: Value::Null,
        }
    }

    /// The status, reason, violations and the rest.
    pub fn report(&self) -> &Report {
        &self.report
    }

    /// What `work` returned, or null if there is no value.
    pub fn value(&self) -> &Value {
        &self.value
    }
}
