//! [`ErrorTracking`].

use std::sync::Arc;

use sentry_core::{Hub, SentryFutureExt};

use crate::middleware::internals::Cause;
use crate::middleware::internals::Listener;
use crate::middleware::internals::run_rest;
use crate::prelude::*;
use crate::support::executor::boxed;

/// Reports a failure's cause, an error raised inside it, and each unfinished action to Sentry. It
/// changes no result, and leaves rejections and invalid input alone.
///
/// Each run gets a scope of its own, on top of its parent's, tagged `task_class`, `task_id`,
/// `chain_id` and any `correlation_id`, which events from inside `work` carry too. An error that
/// passes up through nested tasks is reported once.
///
/// It uses the hub given to [`new`](Self::new), else an `Arc<Hub>` in the context, else the
/// current one. Before `sentry::init`, that one sends nothing.
///
/// Needs the `sentry` feature.
///
/// ```
/// use cmdx::middleware::ErrorTracking;
/// use cmdx::prelude::*;
///
/// struct Base;
///
/// #[stack]
/// impl Base {
///     register!(middleware, ErrorTracking);
/// }
/// ```
#[derive(Clone, Debug, Default)]
pub struct ErrorTracking(Option<Arc<Hub>>);

#[middleware]
impl ErrorTracking {
    /// Reports through this hub.
    pub fn new(hub: Arc<Hub>) -> Self {
        Self(Some(hub))
    }

    fn track<'a>(&self, cx: &'a mut RunContext) -> Tracked<'a> {
        let origin = self.0.as_ref().or(cx.peek()).cloned();
        let base = match (&origin, cx.get::<Parent>()) {
            (Some(origin), Some(parent)) if Arc::ptr_eq(origin, &parent.origin) => {
                Arc::clone(&parent.hub)
            }
            (origin, _) => origin.clone().unwrap_or_else(Hub::current),
        };
        let hub = Arc::new(Hub::new_from_top(base));
        hub.configure_scope(|scope| {
            scope.set_tag("task_class", cx.task_name());
            scope.set_tag("task_id", cx.task_id());
            scope.set_tag("chain_id", cx.chain_id());
        });
        tag_correlation(&hub, cx);
        origin.map(|origin| {
            cx.insert(Parent {
                origin,
                hub: Arc::clone(&hub),
            })
        });
        Tracked { hub, cx }
    }

    fn call<T: Task>(&self, task: &mut T, cx: &mut RunContext, next: impl Next<T>) -> Flow {
        let run = self.track(cx);
        let result = Hub::run(Arc::clone(&run.hub), || next.run(task, run.cx));
        run.report(result)
    }

    async fn call_async<T: Task + Send>(
        &self,
        task: &mut T,
        cx: &mut RunContext,
        next: impl AsyncNext<T>,
    ) -> Flow {
        boxed(async move {
            let run = self.track(cx);
            let rest = async { run_rest!(next, task, run.cx) };
            let result = rest.bind_hub(Arc::clone(&run.hub)).await;
            run.report(result)
        })
        .await
    }
}

/// A run's hub, for nested runs that would otherwise start again from the one that it came from.
struct Parent {
    origin: Arc<Hub>,
    hub: Arc<Hub>,
}

/// Identifies this layer to an error that it has seen, and among a run's listeners.
const KEY: usize = 1;

fn tag_correlation(hub: &Hub, cx: &RunContext) {
    if let Some(id) = cx.correlation_id() {
        hub.configure_scope(|scope| scope.set_tag("correlation_id", id));
    }
}

/// A run inside the layer. However the run leaves the layer, its hub is then set to hear of
/// unfinished actions.
struct Tracked<'a> {
    hub: Arc<Hub>,
    cx: &'a mut RunContext,
}

impl Tracked<'_> {
    fn report(self, result: Flow<Status>) -> Flow {
        let settled = self.cx.report().or(self.cx.unsettled_report());
        let failure = settled
            .filter(|report| report.is_failed())
            .and_then(Report::shared_cause);
        let raised = result.as_ref().err().and_then(|halt| {
            halt.late_failure()
                .map_or(halt.cause(), Report::shared_cause)
        });
        for error in failure
            .into_iter()
            .chain(raised)
            .filter(|error| error.mark(KEY))
        {
            tag_correlation(&self.hub, self.cx);
            self.hub.capture_error(&**error);
        }
        result.map(drop)
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{name} is unfinished")]
struct UnfinishedAction {
    name: String,
    source: Cause,
}

impl Drop for Tracked<'_> {
    fn drop(&mut self) {
        if !self.cx.has_actions() {
            return;
        }
        let hub = Arc::clone(&self.hub);
        let hear = Arc::new(move |cx: &RunContext, action: &crate::Unfinished| {
            tag_correlation(&hub, cx);
            hub.capture_error(&UnfinishedAction {
                name: action.name.clone(),
                source: action.error.clone(),
            });
        });
        self.cx.actions_mut().listen(Listener { key: KEY, hear });
    }
}
