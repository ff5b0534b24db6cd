//! [`Trace`].

use std::pin::Pin;
use std::task::{Context, Poll};

use tracing::span::Entered;
use tracing::{Level, Span, field};

use super::outcome_labels::OutcomeLabels;
use crate::middleware::internals::{Row, run_rest};
use crate::prelude::*;

/// Opens a `tracing` span named `task`, at the info level, for each run. A nested task's span is
/// inside its parent's.
///
/// Its fields are `task`, `task_id`, `chain_id`, `correlation_id` and `otel.name`. Once the run has
/// ended it has `status` (`raised` for an error, `abandoned` for a panic or a drop), `reason` and,
/// for a fault, `otel.status_code`. Text from users is escaped.
///
/// It ends with one event: an error for a panic, a warning for a fault, a timeout or a dropped
/// future, and info for all else, rejections included. A fault is no error, since its caller may yet
/// get over it, and `ErrorTracking` already reports it. The event's `kind` is as in `Metrics`.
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
        let mut open = RunSpan::new(cx);
        let result = open.span.in_scope(|| next.run(task, cx));
        open.close(cx, result)
    }

    async fn call_async<T: Task + Send>(
        &self,
        task: &mut T,
        cx: &mut RunContext,
        next: impl AsyncNext<T>,
    ) -> Flow {
        let mut open = RunSpan::new(cx);
        let result = run_rest!(next, parts: (&mut *task, &mut *cx), future: |row, task, cx|  InSpan::new(&open.span, row.start(task, cx)), halves: open.span.enter);
        open.close(cx, result)
    }
}

pin_project_lite::pin_project! {
    /// A future that is polled and dropped in a span. It borrows that, where `Instrumented` would
    /// need a clone.
    struct InSpan<'a, F> {
        span: &'a Span,
        #[pin]
        future: F,
        // This field comes after the future, so that the span is still entered while that is
        // dropped.
        while_dropped: Option<Entered<'a>>,
    }

    impl<F> PinnedDrop for InSpan<'_, F> {
        fn drop(this: Pin<&mut Self>) {
            let this = this.project();
            if !this.span.is_disabled() {
                *this.while_dropped = Some(this.span.enter());
            }
        }
    }
}

impl<'a, F> InSpan<'a, F> {
    #[inline]
    fn new(span: &'a Span, future: F) -> Self {
        Self {
            span,
            future,
            while_dropped: None,
        }
    }
}

impl<F: Future> Future for InSpan<'_, F> {
    type Output = F::Output;

    #[inline]
    fn poll(self: Pin<&mut Self>, waker: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        let _entered = this.span.enter();
        this.future.poll(waker)
    }
}

/// A run's span. Dropped unclosed, it ends the run as abandoned.
struct RunSpan {
    span: Span,
    task: &'static str,
    has_id: bool,
    is_closed: bool,
}

impl RunSpan {
    /// The macro evaluates no field, and so makes no id, unless a subscriber wants the span.
    #[inline]
    fn new(cx: &RunContext) -> Self {
        let task = cx.task_name();
        let span = tracing::info_span!(
            "task",
            task,
            task_id = %cx.task_id(),
            chain_id = %cx.chain_id(),
            correlation_id = cx.correlation_id(),
            otel.name = task,
            status = field::Empty,
            reason = field::Empty,
            otel.status_code = field::Empty,
        );
        let has_id = !span.is_disabled() && cx.correlation_id().is_some();
        Self {
            span,
            task,
            has_id,
            is_closed: false,
        }
    }

    #[inline]
    fn close(&mut self, cx: &RunContext, result: Flow<Status>) -> Flow {
        self.is_closed = true;
        // A fault is logged even where the span is filtered out.
        if !self.span.is_disabled() || !matches!(result, Ok(Status::Success)) {
            self.close_in_full(cx, &result);
        }
        result.map(drop)
    }

    fn close_in_full(&self, cx: &RunContext, result: &Flow<Status>) {
        if let Some(id) = cx.correlation_id().filter(|_| !self.has_id) {
            self.span.record("correlation_id", id);
        }
        let raised = result.as_ref().err().map(ToString::to_string);
        self.end(
            OutcomeLabels::of(result, cx),
            raised.as_deref().or(cx.reason()),
        );
    }

    /// Text goes in as `&str`, which formatters escape, and never through `Display`.
    fn end(&self, end: OutcomeLabels, reason: Option<&str>) {
        let (span, task, OutcomeLabels { status, kind }) = (&self.span, self.task, end);
        span.record("status", status);
        // Recording a `None` would leave a stray separator in formatted logs.
        reason.map(|reason| span.record("reason", reason));
        end.is_fault()
            .then(|| span.record("otel.status_code", "ERROR"));
        macro_rules! ended {
            ($level:expr) => {
                span.in_scope(|| tracing::event!($level, task, status, kind, reason, "task ended"))
            };
        }
        match kind {
            "panic" => ended!(Level::ERROR),
            "fault" | "timeout" | "dropped" => ended!(Level::WARN),
            _ => ended!(Level::INFO),
        }
    }
}

impl Drop for RunSpan {
    #[inline]
    fn drop(&mut self) {
        if !self.is_closed {
            self.end(OutcomeLabels::abandoned(), None);
        }
    }
}
