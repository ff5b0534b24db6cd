//! [`Metrics`].

use std::any::type_name;
use std::cell::Cell;
use std::time::Instant;

use metrics::{Unit, counter, describe_counter, describe_histogram, histogram};

use super::outcome_labels::OutcomeLabels;
use crate::prelude::*;

/// Records each run through the `metrics` crate.
///
/// | Metric | Kind | Labels |
/// |---|---|---|
/// | `cmdx_runs_total` | counter | `task`, `status` |
/// | `cmdx_run_duration_seconds` | histogram | `task`, `status` |
/// | `cmdx_run_ends_total` | counter | `task`, `status`, `kind` |
/// | `cmdx_retries_total` | counter | `task` |
///
/// `status` is `success`, `skipped`, `failed`, `raised`, or `abandoned` for a panic or a dropped
/// future. `kind` is `ok`, `invalid`, `rejected`, `timeout`, `fault`, `panic`, `dropped`, or the code of
/// a limit: `rate_limited`, `circuit_open`, `overloaded`, `locked` or `idempotency_in_progress`.
///
/// Needs the `metrics` feature.
///
/// ```
/// use cmdx::middleware::Metrics;
/// use cmdx::prelude::*;
///
/// struct Base;
///
/// #[stack]
/// impl Base {
///     register!(middleware, Metrics);
/// }
/// ```
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Metrics {
    is_detailed: bool,
}

const RUNS: &str = "cmdx_runs_total";
const DURATION: &str = "cmdx_run_duration_seconds";
const RETRIES: &str = "cmdx_retries_total";
const ENDS: &str = "cmdx_run_ends_total";

#[middleware]
impl Metrics {
    /// Gives `cmdx_run_ends_total` one more label: `path`, the task's full type name, which tells two
    /// tasks of one name apart.
    ///
    /// ```
    /// let layer = cmdx::middleware::Metrics::detailed();
    /// ```
    pub const fn detailed() -> Self {
        Self { is_detailed: true }
    }

    fn before<T: Task>(&self, _: &mut T, cx: &mut RunContext) -> Flow<Run> {
        Ok(Run {
            task: cx.task_name(),
            path: self.is_detailed.then(type_name::<T>),
            end: None,
            started: crate::now(),
        })
    }

    fn after<T: Task>(
        &self,
        mut run: Run,
        _: &mut T,
        cx: &mut RunContext,
        result: Flow<Status>,
    ) -> Flow {
        run.end = Some(OutcomeLabels::of(&result, cx));
        if cx.retries() > 0 {
            counter!(RETRIES, "task" => run.task).increment(cx.retries().into());
        }
        result.map(drop)
    }
}

struct Run {
    task: &'static str,
    path: Option<&'static str>,
    end: Option<OutcomeLabels>,
    started: Instant,
}

impl Drop for Run {
    fn drop(&mut self) {
        describe();
        let OutcomeLabels { status, kind } = self.end.unwrap_or_else(OutcomeLabels::abandoned);
        let labels = [("task", self.task), ("status", status)];
        counter!(RUNS, &labels).increment(1);
        histogram!(DURATION, &labels).record(crate::now() - self.started);
        let more = [("kind", kind)]
            .into_iter()
            .chain(self.path.map(|path| ("path", path)));
        counter!(ENDS, &Vec::from_iter(labels.into_iter().chain(more))).increment(1);
    }
}

/// Once for each thread and recorder, since a recorder may be installed after the first run.
fn describe() {
    thread_local!(static DESCRIBED: Cell<usize> = const { Cell::new(0) });
    let recorder = metrics::with_recorder(|recorder| std::ptr::from_ref(recorder).addr());
    if DESCRIBED.replace(recorder) != recorder {
        describe_counter!(RUNS, Unit::Count, "Runs that have ended");
        describe_histogram!(DURATION, Unit::Seconds, "The time that a run took");
        describe_counter!(RETRIES, Unit::Count, "Times that a task's work was retried");
        describe_counter!(
            ENDS,
            Unit::Count,
            "Runs that have ended, by the kind of end"
        );
    }
}
