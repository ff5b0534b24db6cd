//! The handle that a layer uses to run the rest of the chain.

use std::time::Duration;

use super::started::Started;
use crate::context::attempt::Attempting;
use crate::context::deadline::Limited;
use crate::context::phases::{WORK, conclude, mark};
use crate::context::watch::Bounded;
use crate::ending::cause::Cause;
use crate::support::executor::poll_once;
use crate::{Flow, RunContext, Status};

pub trait Sealed {
    /// Set inside around callbacks, which may continue only once.
    const ONCE: bool;
    /// Whether callbacks may follow `work` before the rest returns.
    const HAS_CALLBACKS: bool;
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
        if cx.has_attempt() {
            return attempt::<T, Self>(task, cx, Self::ONCE);
        }
        cx.proceed(Self::ONCE)?;
        Self::__enter(task, cx)
    }

    /// Like [`run`](Self::run), but it can be repeated: each call discards the earlier result,
    /// runs its undo actions and, in a transaction, takes back its writes. If an undo fails there is
    /// no further attempt, and the earlier failure stands.
    ///
    /// # Errors
    /// As for [`run`](Self::run).
    fn attempt(&self, task: &mut T, cx: &mut RunContext) -> Flow<Status> {
        attempt::<T, Self>(task, cx, Self::ONCE)
    }

    /// Like [`run`](Self::run), under a deadline `limit` from now. Nothing is interrupted: see
    /// [`RunContext::set_deadline`].
    ///
    /// # Errors
    /// As for [`run`](Self::run).
    fn run_within(self, task: &mut T, cx: &mut RunContext, limit: Duration) -> Flow<Status> {
        self.run(task, Limited::new(cx, limit, None).cx)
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

fn attempt<T, N: Next<T>>(task: &mut T, cx: &mut RunContext, once: bool) -> Flow<Status> {
    if cx.has_attempt() {
        cx.discard_attempt(false);
        cx.run_actions_blocking();
        if cx.is_undo_outstanding() {
            return cx.refuse_attempt();
        }
    }
    cx.restart(once)?;
    let mut attempt = Attempting::new(cx, true, false);
    if let Some(Err(error)) = attempt.open().and_then(poll_once) {
        return conclude(attempt.cx, Err(error), WORK, mark(attempt.cx));
    }
    N::__enter(task, attempt.cx)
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
        enter(self, task, cx, false)
    }

    /// Like [`run`](Self::run), but it can be repeated: each call discards the earlier result,
    /// runs its undo actions and, in a transaction, takes back its writes. If an undo fails there is
    /// no further attempt, and the earlier failure stands.
    ///
    /// # Errors
    /// As for [`run`](Self::run).
    fn attempt(
        &self,
        task: &mut T,
        cx: &mut RunContext,
    ) -> impl Future<Output = Flow<Status>> + Send {
        enter(Self::__HANDLE, task, cx, true)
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
            if cx.has_attempt() && !undo_last_attempt(cx).await {
                return cx.refuse_attempt();
            }
            cx.proceed(Self::ONCE)?;
            within(self, task, cx, limit, None).await
        }
    }

    #[doc(hidden)]
    type __Started: Started;

    #[doc(hidden)]
    const __HANDLE: Self;

    /// The delay that the task's retry policy allows before its transaction runs again.
    #[doc(hidden)]
    fn __rerun(
        task: &T,
        cx: &RunContext,
        error: &Cause,
        requested: Option<Duration>,
    ) -> Option<Duration>;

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

/// [`AsyncNext::run_within`] for a first attempt, with a bound on the clean-up too.
pub(crate) async fn within<T: Send>(
    next: impl AsyncNext<T>,
    task: &mut T,
    cx: &mut RunContext,
    limit: Duration,
    grace: Option<Duration>,
) -> Flow<Status> {
    let limited = Limited::new(cx, limit, grace);
    let (mut started, mark) = (Started::NONE, mark(limited.cx));
    let (watcher, cutoff) = (limited.cx.watcher(true), grace.and(limited.cx.cutoff()));
    let flow = match Bounded::new(
        cutoff,
        watcher.on_layers(next.__start(task, limited.cx, &mut started)),
    )
    .await
    {
        Ok(Some(flow)) => flow,
        Ok(None) => Err(limited.cx.timed_out()),
        Err(cutoff) => limited.cx.cut_short(cutoff),
    };
    conclude(limited.cx, flow, started.change(), mark)
}

/// Says whether another attempt may follow.
pub(crate) async fn undo_last_attempt(cx: &mut RunContext) -> bool {
    cx.discard_attempt(false);
    cx.run_actions().await;
    !cx.is_undo_outstanding()
}

async fn enter<T: Send, N: AsyncNext<T>>(
    next: N,
    task: &mut T,
    cx: &mut RunContext,
    is_repeatable: bool,
) -> Flow<Status> {
    let is_repeated = cx.has_attempt();
    if is_repeated && !undo_last_attempt(cx).await {
        return cx.refuse_attempt();
    }
    if is_repeatable || is_repeated {
        cx.restart(N::ONCE)?;
    } else {
        cx.proceed(N::ONCE)?;
    }
    let (mut started, mark) = (Started::NONE, mark(cx));
    let mut attempt = Attempting::new(cx, is_repeatable, true);
    let opened = match attempt.open() {
        Some(savepoints) => savepoints.await,
        None => Ok(()),
    };
    let flow = match opened {
        Ok(()) => next.__start(task, attempt.cx, &mut started).await,
        Err(error) => return conclude(attempt.cx, Err(error), WORK, mark),
    };
    conclude(attempt.cx, flow, started.change(), mark)
}

/// `next.run(task, cx).await` inside a wrapper of futures, for a built-in's only use of `next`.
/// It spares the layer a second coroutine, as `#[middleware]` does for an unwrapped call.
macro_rules! run_wrapped {
    ($next:ident, $task:ident, $cx:expr, |$future:ident| $wrapped:expr) => {{
        use $crate::__private::{Started, conclude, mark};

        let (mut started, mark) = (Started::NONE, mark($cx));
        let flow = {
            let $future = $next.__start($task, $cx, &mut started);
            $wrapped
        }
        .await;
        conclude($cx, flow, started.change(), mark)
    }};
}

pub(crate) use run_wrapped;
