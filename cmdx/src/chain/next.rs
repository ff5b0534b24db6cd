//! The handle that a layer uses to run the rest of the chain.

use std::time::Duration;

use super::row::{Opened, Row, run_rest};
use crate::context::attempt::AttemptGuard;
use crate::context::deadline::Limited;
use crate::context::phases::WORK;
use crate::ending::cause::Cause;
use crate::support::executor::at_once;
use crate::{Flow, RunContext, Status};

pub trait Sealed {
    /// Whether this is the `next` of an around callback, which may continue only once.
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
        let limited = Limited::new(cx, limit, None);
        self.run(task, limited.cx)
    }

    /// What `#[middleware]` writes for [`run`](Self::run) if that is the only use of `next`, so
    /// that there is no earlier attempt to discard.
    #[doc(hidden)]
    #[inline]
    fn __run(self, task: &mut T, cx: &mut RunContext) -> Flow<Status> {
        Self::__enter(task, cx)
    }

    #[doc(hidden)]
    fn __enter(task: &mut T, cx: &mut RunContext) -> Flow<Status>;
}

/// Runs the rest of a sync chain as an attempt, in place of any earlier one.
fn attempt<T, N: Next<T>>(task: &mut T, cx: &mut RunContext, once: bool) -> Flow<Status> {
    if let Err(result) = at_once(prepare(cx, once, true, false)) {
        return result;
    }
    let (attempt, opened) = at_once(AttemptGuard::begin(cx, true, false));
    match opened {
        Ok(()) => N::__enter(task, attempt.cx),
        error => attempt
            .cx
            .guard(error, WORK, attempt.cx.next_action(), false),
    }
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
            if let Err(result) = prepare(cx, Self::ONCE, false, true).await {
                return result;
            }
            let limited = Limited::new(cx, limit, None);
            run_within!(self, task, limited, false)
        }
    }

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

    /// Runs the first halves up to the next real future. `#[middleware]` rewrites a lone
    /// `next.run(task, cx).await` into this and the methods of [`Row`].
    #[doc(hidden)]
    fn __open(&self, task: &mut T, cx: &mut RunContext) -> Opened<impl Row<T> + use<Self, T>>;
}

/// Does what `run_rest!` does, under the limit of a [`Limited`] context. With `$has_grace`, the
/// layers inside are also cancelled at the end of the grace period.
macro_rules! run_within {
    ($next:expr, $task:expr, $limited:ident, $has_grace:expr) => {{
        let alarm = std::pin::pin!($limited.alarm());
        let timeout = $limited.cleanup_timeout($has_grace);
        $crate::chain::row::run_rest!($next, parts: (&mut *$task, &mut *$limited.cx), future: |row, task, cx| {
            let cancel = $crate::context::cancel::CancelAtDeadline::of_limit(cx, alarm);
            timeout.on($crate::chain::row::Row::start_cancellable(&row, cancel, task, cx))
        })
    }};
}

pub(crate) use run_within;

/// Discards and undoes any earlier attempt, and makes the context as new for the next. `Err` has what
/// the layer gets in place of that attempt. Unless it `may_await`, it is ready at once.
async fn prepare(
    cx: &mut RunContext,
    once: bool,
    is_repeatable: bool,
    may_await: bool,
) -> Result<(), Flow<Status>> {
    let is_repeated = cx.has_attempt();
    if is_repeated && !cx.undo_last_attempt(cx.next_action(), may_await).await {
        return Err(cx.refuse_attempt());
    }
    match is_repeatable || is_repeated {
        true => cx.restart(once),
        false => cx.proceed(once),
    }
    .map_err(Err)
}

/// Runs the rest of an async chain as an attempt, in place of any earlier one.
async fn enter<T: Send, N: AsyncNext<T>>(
    next: N,
    task: &mut T,
    cx: &mut RunContext,
    is_repeatable: bool,
) -> Flow<Status> {
    if let Err(result) = prepare(cx, N::ONCE, is_repeatable, true).await {
        return result;
    }
    let (attempt, opened) = AttemptGuard::begin(cx, is_repeatable, true).await;
    if opened.is_err() {
        return attempt
            .cx
            .guard(opened, WORK, attempt.cx.next_action(), true);
    }
    run_rest!(next, task, attempt.cx)
}
