//! [`TaskService`].

use std::fmt;
use std::marker::PhantomData;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use crate::middleware::Correlator;
use crate::{AsyncTask, Error, Outcome, RunContext};

/// A `tower::Service` whose request is an async task, and whose response is its [`Outcome`].
///
/// It is always ready. A run whose context has no correlation id gets the ambient one.
///
/// ```
/// use cmdx::{prelude::*, tower::TaskService};
/// use tower::{ServiceBuilder, ServiceExt};
///
/// #[task]
/// struct Ping;
///
/// #[task]
/// impl Ping {
///     async fn work(&mut self, cx: &mut RunContext) -> Flow {
///         success!("{}", cx.require::<&str>()?)
///     }
/// }
///
/// let service = ServiceBuilder::new()
///     .concurrency_limit(8)
///     .service(TaskService::with_context(|| RunContext::new().with("pong")));
/// assert_eq!(pollster::block_on(service.oneshot(Ping))?.reason(), Some("pong"));
/// # Ok::<(), cmdx::Error>(())
/// ```
pub struct TaskService<T> {
    context: Arc<dyn Fn() -> RunContext + Send + Sync>,
    task: PhantomData<fn(T)>,
}

impl<T> TaskService<T> {
    /// Runs each task in an empty context.
    pub fn new() -> Self {
        Self::with_context(RunContext::new)
    }

    /// Runs each task in a context from `context`.
    pub fn with_context(context: impl Fn() -> RunContext + Send + Sync + 'static) -> Self {
        Self {
            context: Arc::new(context),
            task: PhantomData,
        }
    }
}

impl<T: AsyncTask + 'static> tower_service::Service<T> for TaskService<T> {
    type Response = Outcome<T>;
    type Error = Error;
    type Future = Pin<Box<dyn Future<Output = Result<Outcome<T>, Error>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, task: T) -> Self::Future {
        let mut cx = (self.context)();
        let at_the_call = Correlator::current();
        Box::pin(async move {
            // Behind a `Buffer`, a worker makes the call, and only the future is the caller's.
            if cx.correlation_id().is_none()
                && let Some(id) = at_the_call.or_else(Correlator::current)
            {
                cx.set_correlation_id(id);
            }
            task.execute_in(cx).await
        })
    }
}

impl<T> Default for TaskService<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> Clone for TaskService<T> {
    fn clone(&self) -> Self {
        Self {
            context: Arc::clone(&self.context),
            task: PhantomData,
        }
    }
}

impl<T> fmt::Debug for TaskService<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "TaskService<{}>", std::any::type_name::<T>())
    }
}
