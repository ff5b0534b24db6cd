//! The handle that a layer uses to run the rest of the chain.

use std::time::Duration;

use super::started::Started;
use crate::context::deadline::{Limited, Watched};
use crate::context::phases::conclude;
use crate::support::spare::Spare;
use crate::{Flow, RunContext, Status};

pub trait Sealed {
    /// Set inside around callbacks, which may continue only once.
    const ONCE: bool;
}

/// The rest of a sync task's chain. It cannot be implemented outside this crate.
///
/// ```
/// use cmdx::prelude::*;
///
/// /// Gives a failed run a second chance.
/// #[middleware]
/// fn twice<T: Task>(task: &mut T, cx: &mut RunContext, next: impl Next<T>) -> Flow {
///     if next.attempt(task, cx)? == Status::Failed {
///         next.run(task, cx)?;
///     }
///     Ok(())
/// }
/// ```
pub trait Next<T>: Sealed + Sized {
    /// Runs the rest, and gives the status once the run is settled, whoever settled it.
    ///
    /// # Errors
    /// The error that was raised inside. Return it, answer it with a halt, or try again.
    #[inline]
    fn run(self, task: &mut T, cx: &mut RunContext) -> Flow<Status> {
        cx.proceed(Self::ONCE)?;
        Self::__enter(task, cx)
    }

    /// Like [`run`](Self::run), but it can be repeated: each call discards the earlier result.
    ///
    /// # Errors
    /// As for [`run`](Self::run).
    fn attempt(&self, task: &mut T, cx: &mut RunContext) -> Flow<Status> {
        cx.restart(Self::ONCE)?;
        Self::__enter(task, cx)
    }

    /// Like [`run`](Self::run), under a deadline `limit` from now. Nothing is interrupted: see
    /// [`RunContext::set_deadline`].
    ///
    /// # Errors
    /// As for [`run`](Self::run).
    fn run_within(self, task: &mut T, cx: &mut RunContext, limit: Duration) -> Flow<Status> {
        self.run(task, Limited::new(cx, limit).cx)
    }

    /// [`run`](Self::run) where the macro sees no other use of `next`, and so nothing to discard.
    #[doc(hidden)]
    #[inline]
    fn __run(self, task: &mut T, cx: &mut RunContext) -> Flow<Status> {
        Self::__enter(task, cx)
    }

    #[doc(hidden)]
    fn __enter(task: &mut T, cx: &mut RunContext) -> Flow<Status>;
}

/// The rest of an async task's chain. It cannot be implemented outside this crate.
///
/// ```
/// use cmdx::prelude::*;
///
/// #[middleware]
/// async fn audit<T: Task + Send>(task: &mut T, cx: &mut RunContext, next: impl AsyncNext<T>) -> Flow {
///     let status = next.run(task, cx).await?;
///     println!("{} ended as {status}", cx.task_name());
///     Ok(())
/// }
/// ```
pub trait AsyncNext<T: Send>: Sealed + Sized + Send + Sync {
    /// Runs the rest, and gives the status once the run is settled, whoever settled it.
    ///
    /// # Errors
    /// The error that was raised inside. Return it, answer it with a halt, or try again.
    fn run(self, task: &mut T, cx: &mut RunContext) -> impl Future<Output = Flow<Status>> + Send {
        enter(self, task, cx, RunContext::proceed)
    }

    /// Like [`run`](Self::run), but it can be repeated: each call discards the earlier result.
    ///
    /// # Errors
    /// As for [`run`](Self::run).
    fn attempt(
        &self,
        task: &mut T,
        cx: &mut RunContext,
    ) -> impl Future<Output = Flow<Status>> + Send {
        enter(Self::__HANDLE, task, cx, RunContext::restart)
    }

    /// Like [`run`](Self::run), under a deadline `limit` from now. At the deadline, whatever is
    /// pending inside is cancelled, until `work` has ended; what follows `work` runs to its end.
    ///
    /// # Errors
    /// As for [`run`](Self::run).
    fn run_within(
        self,
        task: &mut T,
        cx: &mut RunContext,
        limit: Duration,
    ) -> impl Future<Output = Flow<Status>> + Send {
        async move {
            cx.proceed(Self::ONCE)?;
            let limited = Limited::new(cx, limit);
            let mut started = Started::NONE;
            let flow = Watched {
                alarm: Spare::new(limited.cx.alarm(0)),
                future: self.__start(task, limited.cx, &mut started),
            }
            .await;
            conclude(limited.cx, flow.flatten(), started.change())
        }
    }

    #[doc(hidden)]
    type __Started: Started;

    #[doc(hidden)]
    const __HANDLE: Self;

    /// The next layer's own future, with no guard around it. `started` is set to that layer.
    ///
    /// A guard needs `cx` back after the future ends, which only an `async fn` can arrange.
    /// So that a layer costs one and not two, `#[middleware]` rewrites a lone
    /// `next.run(task, cx).await` into this and [`conclude`].
    #[doc(hidden)]
    fn __start<'a>(
        &self,
        task: &'a mut T,
        cx: &'a mut RunContext,
        started: &mut Self::__Started,
    ) -> impl Future<Output = Flow> + Send + use<'a, Self, T>;
}

async fn enter<T: Send, N: AsyncNext<T>>(
    next: N,
    task: &mut T,
    cx: &mut RunContext,
    prepare: impl FnOnce(&mut RunContext, bool) -> Flow,
) -> Flow<Status> {
    prepare(cx, N::ONCE)?;
    let mut started = Started::NONE;
    let flow = next.__start(task, cx, &mut started).await;
    conclude(cx, flow, started.change())
}
