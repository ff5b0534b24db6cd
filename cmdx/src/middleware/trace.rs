//! [`Trace`].

use tracing::{Instrument, Span, field};

use crate::prelude::*;

/// Opens a `tracing` span named `task`, at the info level, for each run. A nested task's span is
/// inside its parent's.
///
/// Its fields are `task`, `task_id` and `chain_id`, and once the run has ended `correlation_id`,
/// `status` (`raised` for an error) and `reason`.
///
/// Needs the `tracing` feature.
///
/// ```
/// use cmdx::middleware::Trace;
/// use cmdx::prelude::*;
///
/// struct Base;
///
/// #[stack]
/// impl Base {
///     register!(middleware, Trace);
/// }
/// ```
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Trace;

#[middleware]
impl Trace {
    fn call<T: Task>(&self, task: &mut T, cx: &mut RunContext, next: impl Next<T>) -> Flow {
        let span = open(cx);
        let result = span.in_scope(|| next.run(task, cx));
        close(&span, cx, result)
    }

    async fn call_async<T: Task + Send>(
        &self,
        task: &mut T,
        cx: &mut RunContext,
        next: impl AsyncNext<T>,
    ) -> Flow {
        let span = open(cx);
        let result = next.run(task, cx).instrument(span.clone()).await;
        close(&span, cx, result)
    }
}

/// The macro evaluates no field, and so makes no id, unless a subscriber wants the span.
fn open(cx: &RunContext) -> Span {
    tracing::info_span!(
        "task",
        task = cx.task_name(),
        task_id = %cx.task_id(),
        chain_id = %cx.chain_id(),
        correlation_id = field::Empty,
        status = field::Empty,
        reason = field::Empty,
    )
}

fn close(span: &Span, cx: &RunContext, result: Flow<Status>) -> Flow {
    // Recording a `None` would leave a stray separator in formatted logs.
    cx.correlation_id()
        .map(|id| span.record("correlation_id", id));
    span.record(
        "status",
        result.as_ref().map_or("raised", |status| status.as_str()),
    );
    match &result {
        Ok(_) => cx.reason().map(|reason| span.record("reason", reason)),
        Err(error) => Some(span.record("reason", field::display(error))),
    };
    result.map(drop)
}
