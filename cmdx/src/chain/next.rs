//! The handle that a layer uses to run the rest of the chain.

use std::time::Duration;

use futures_util::future::BoxFuture;

use super::row::{Opened, Row, run_rest};
use crate::actions::ActionId;
use crate::context::attempt::AttemptGuard;
use crate::context::deadline::Limited;
use crate::context::phases::WORK;
use crate::ending::cause::Cause;
use crate::stack::declaration::Declaration;

use crate::{Flow, Halt, RunContext, Status};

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
    fn run(self, task: &mut T, cx: &mut RunContext) -> Flow<Status>;

    /// Like [`run`](Self::run), but it can be repeated: each call discards the earlier result,
    /// runs its undo actions and its `rollback`, clears the outputs and, in a transaction, takes back its
    /// writes. If an undo fails there is no further attempt, and the earlier failure stands.
    ///
    /// # Errors
    /// As for [`run`](Self::run).
    fn attempt(&self, task: &mut T, cx: &mut RunContext) -> Flow<Status>;

    /// Like [`run`](Self::run), under a deadline `limit` from now. Nothing is interrupted: see
    /// [`RunContext::set_deadline`].
    ///
    /// # Errors
    /// As for [`run`](Self::run).
    fn run_within(self, task: &mut T, cx: &mut RunContext, limit: Duration) -> Flow<Status> {
        let limited = Limited::new(cx, limit, None);
        self.run(task, limited.cx)
    }

    /// Discards the last attempt, with the actions from `first_action` on. It undoes them, calls the
    /// task's `rollback`, clears its outputs, and says whether another attempt may follow.
    #[doc(hidden)]
    fn __undo(task: &mut T, cx: &mut RunContext, first_action: ActionId) -> bool;

    /// Runs the rest, in a context that is ready for it.
    #[doc(hidden)]
    fn __enter(task: &mut T, cx: &mut RunContext) -> Flow<Status>;
}

/// The rest of a chain that can run the sync task `T`.
pub trait SyncRest<T>: Sealed {
    /// The task's declaration.
    const TASK: &'static Declaration;

    /// See [`Next::__undo`].
    fn undo(task: &mut T, cx: &mut RunContext, first_action: ActionId) -> bool;

    /// Runs the first layer or the core, and passes what that gives through the guard.
    fn enter(task: &mut T, cx: &mut RunContext) -> Flow<Status>;
}

/// Makes the context as new for an attempt, in place of any earlier one. `Err` has what the layer gets
/// instead of that attempt. Sync and async layers differ only in how they call `$undo`.
macro_rules! prepare {
    ($cx:ident, $task:expr, $once:expr, undo: $undo:expr) => {{
        if !$cx.belongs_to($task) {
            return Err(Err(other_context()));
        }
        if $cx.is_spent() && !$undo {
            return Err($cx.refuse_attempt());
        }
        $cx.restart($once).map_err(Err)
    }};
}

#[cold]
#[inline(never)]
pub(super) fn other_context() -> Halt {
    "`next` runs only in its own run's context: pass it the `cx` that this layer was given, and hide a \
     value with `cx.insert`".into()
}

#[cold]
pub(super) fn prepare<T, R: SyncRest<T>>(task: &mut T, cx: &mut RunContext) -> Prepared {
    prepare!(cx, R::TASK, R::ONCE, undo: R::undo(task, cx, cx.next_action()))
}

/// Whether an attempt may start. `Err` has what the layer gets instead.
pub type Prepared = Result<(), Flow<Status>>;

#[cold]
fn prepare_async<'a, T: Send, N: AsyncNext<T>>(
    task: &'a mut T,
    cx: &'a mut RunContext,
) -> BoxFuture<'a, Prepared> {
    // These are copied out so that the future does not hold `N`, which may not outlive it.
    let undo: for<'b> fn(&'b mut T, &'b mut RunContext, ActionId) -> BoxFuture<'b, bool> =
        N::__undo;
    let (declaration, once) = (N::__TASK, N::ONCE);
    Box::pin(async move {
        prepare!(cx, declaration, once, undo: undo(task, cx, cx.next_action()).await)
    })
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
    /// runs its undo actions and its `rollback`, clears the outputs and, in a transaction, takes back its
    /// writes. If an undo fails there is no further attempt, and the earlier failure stands.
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
            if self.__needs_preparing(cx)
                && let Err(result) = prepare_async::<T, Self>(task, cx).await
            {
                return result;
            }
            let limited = Limited::new(cx, limit, None);
            run_within!(self, task, limited, false)
        }
    }

    #[doc(hidden)]
    const __HANDLE: Self;

    #[doc(hidden)]
    const __TASK: &'static Declaration;

    /// Whether `next` cannot simply be entered, since `cx` is not its run's or holds an earlier attempt.
    #[doc(hidden)]
    #[inline]
    fn __needs_preparing(&self, cx: &RunContext) -> bool {
        !cx.belongs_to(Self::__TASK) || cx.is_spent()
    }

    /// Prepares an attempt, in place of any earlier one.
    #[doc(hidden)]
    #[inline]
    fn __prepare<'a>(
        &self,
        task: &'a mut T,
        cx: &'a mut RunContext,
    ) -> impl Future<Output = Prepared> + Send + use<'a, Self, T> {
        prepare_async::<T, Self>(task, cx)
    }

    /// See [`Next::__undo`].
    #[doc(hidden)]
    fn __undo<'a>(
        task: &'a mut T,
        cx: &'a mut RunContext,
        first_action: ActionId,
    ) -> BoxFuture<'a, bool>;

    /// The delay that the task's retry policy allows before its transaction runs again.
    #[doc(hidden)]
    fn __rerun(
        task: &T,
        cx: &mut RunContext,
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

/// Runs the rest of an async chain as an attempt, in place of any earlier one.
async fn enter<T: Send, N: AsyncNext<T>>(
    next: N,
    task: &mut T,
    cx: &mut RunContext,
    is_repeatable: bool,
) -> Flow<Status> {
    if (is_repeatable || next.__needs_preparing(cx))
        && let Err(result) = prepare_async::<T, N>(task, cx).await
    {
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
