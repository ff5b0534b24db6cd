//! [`Metrics`].

use std::time::Instant;

use crate::prelude::*;

/// Records each run through the `metrics` crate.
///
/// | Metric | Kind | Labels |
/// |---|---|---|
/// | `cmdx_runs_total` | counter | `task`, `status` |
/// | `cmdx_run_duration_seconds` | histogram | `task`, `status` |
/// | `cmdx_retries_total` | counter | `task` |
///
/// `status` is `success`, `skipped`, `failed`, `raised`, or `abandoned` for a panic or a dropped
/// future.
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
pub struct Metrics;

#[middleware(also_sync)]
impl Metrics {
    async fn call_async<T: Task + Send>(
        &self,
        task: &mut T,
        cx: &mut RunContext,
        next: impl AsyncNext<T>,
    ) -> Flow {
        let mut run = Run {
            task: cx.task_name(),
            status: "abandoned",
            started: crate::now(),
        };
        let result = next.run(task, cx).await;
        run.status = result.as_ref().map_or("raised", |status| status.as_str());
        if cx.retries() > 0 {
            ::metrics::counter!("cmdx_retries_total", "task" => run.task)
                .increment(cx.retries().into());
        }
        drop(run);
        result.map(drop)
    }
}

struct Run {
    task: &'static str,
    status: &'static str,
    started: Instant,
}

impl Drop for Run {
    fn drop(&mut self) {
        let labels = [("task", self.task), ("status", self.status)];
        ::metrics::counter!("cmdx_runs_total", &labels).increment(1);
        ::metrics::histogram!("cmdx_run_duration_seconds", &labels)
            .record(crate::now() - self.started);
    }
}
