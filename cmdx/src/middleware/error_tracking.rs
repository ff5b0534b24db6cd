//! [`ErrorTracking`].

use std::error::Error as StdError;
use std::iter;
use std::sync::Arc;

use sentry_core::{Hub, SentryFutureExt};

use crate::prelude::*;

/// Reports a failure's cause, and an error raised inside it, to Sentry. It changes no result.
///
/// Each run gets a scope of its own, tagged `task_class`, `task_id` and `chain_id`, which events
/// from inside `work` carry too. An error that passes up through nested tasks is reported once.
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

    fn hub(&self, cx: &mut RunContext) -> Arc<Hub> {
        if cx.get::<Reported>().is_none() {
            cx.insert(Reported::default());
        }
        let base = self
            .0
            .as_ref()
            .or(cx.get())
            .cloned()
            .unwrap_or_else(Hub::current);
        let hub = Arc::new(Hub::new_from_top(base));
        hub.configure_scope(|scope| {
            scope.set_tag("task_class", cx.task_name());
            scope.set_tag("task_id", cx.task_id());
            scope.set_tag("chain_id", cx.chain_id());
        });
        hub
    }

    fn call<T: Task>(&self, task: &mut T, cx: &mut RunContext, next: impl Next<T>) -> Flow {
        let hub = self.hub(cx);
        let result = Hub::run(Arc::clone(&hub), || next.run(task, cx));
        report(&hub, cx, result)
    }

    async fn call_async<T: Task + Send>(
        &self,
        task: &mut T,
        cx: &mut RunContext,
        next: impl AsyncNext<T>,
    ) -> Flow {
        let hub = self.hub(cx);
        let result = next.run(task, cx).bind_hub(Arc::clone(&hub)).await;
        report(&hub, cx, result)
    }
}

fn report(hub: &Hub, cx: &mut RunContext, result: Flow<Status>) -> Flow {
    let settled = cx
        .report()
        .or(cx.unsettled_report())
        .filter(|report| report.is_failed());
    let failure = settled.cloned().map(Owner::Failure);
    let raised = result.as_ref().err().cloned().map(Owner::Raised);
    for owner in failure.into_iter().chain(raised) {
        if let (Some(error), Some(reported)) = (owner.error(), cx.get_mut::<Reported>())
            && !reported.covers(error)
        {
            hub.capture_error(error);
            reported.0.push(owner);
        }
    }
    result.map(drop)
}

/// The errors that this chain of runs has reported.
#[derive(Default)]
struct Reported(Vec<Owner>);

/// Keeps an error alive, so that its address stays its own.
enum Owner {
    Failure(Report),
    Raised(Halt),
}

impl Owner {
    fn error(&self) -> Option<&(dyn StdError + 'static)> {
        match self {
            Self::Failure(report) => Some(report.cause()?),
            Self::Raised(halt) => Some(halt.error()?),
        }
    }
}

impl Reported {
    /// Whether the error, or one of its sources, has been reported.
    fn covers(&self, error: &(dyn StdError + 'static)) -> bool {
        iter::successors(Some(error), |&error| error.source()).any(|link| {
            self.0.iter().filter_map(Owner::error).any(|known| {
                let as_ours = link.downcast_ref::<crate::Error>();
                std::ptr::addr_eq(link, known)
                    || as_ours.is_some() && as_ours == known.downcast_ref()
            })
        })
    }
}
