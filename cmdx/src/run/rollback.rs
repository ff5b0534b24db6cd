//! A task's `rollback`, when it does not simply follow a failure of `work`.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use crate::context::actions::action::{Body, Perform};
use crate::context::attempt::AttemptId;
use crate::context::child_run::ChildRun;
use crate::context::own_rollback;
use crate::context::owned::OwnedContext;
use crate::context::rollback::Rollback;
use crate::ending::flow::IntoFlow;
use crate::{AsyncTask, Flow, Halt, RunContext, Status, SyncTask, Task};

/// Calls the `rollback` if it has a place among the undo actions, and says whether it ran to its end.
pub(super) fn run_if_queued<T: SyncTask>(task: &mut T, cx: &mut RunContext) -> bool {
    T::__ROLLS_BACK
        && cx.rollback() == Rollback::Queued
        && own_rollback::run_blocking(cx, &mut |cx| task.__rollback(cx))
}

/// [`run_if_queued`], for an async task.
pub(super) async fn run_if_queued_async<T: AsyncTask>(task: &mut T, cx: &mut RunContext) -> bool {
    T::__ROLLS_BACK
        && cx.rollback() == Rollback::Queued
        && own_rollback::run(cx, &mut Borrowed(task)).await
}

struct Borrowed<'a, T>(&'a mut T);

impl<T: AsyncTask> Perform for Borrowed<'_, T> {
    fn perform<'a>(&'a mut self, cx: &'a mut RunContext) -> BoxFuture<'a, Flow> {
        Box::pin(async move { self.0.__rollback(cx).await.into_flow() })
    }
}

/// Runs a sync task's `chain`, and then its `rollback` if the run does not stand, even after a panic.
/// `rolled_back` is told if that ran to its end.
pub(super) fn after_chain<T: SyncTask>(
    task: &mut T,
    cx: &mut RunContext,
    chain: fn(&mut T, &mut RunContext) -> Flow<Status>,
    rolled_back: fn(&RunContext),
) -> Flow<Status> {
    let ended = catch_unwind(AssertUnwindSafe(|| chain(task, cx)));
    let ended = conclude(cx, ended);
    if !cx.is_step() && run_if_queued(task, cx) {
        rolled_back(cx);
    }
    ended.unwrap_or_else(|panic| resume_unwind(panic))
}

/// The future of an async task's whole chain.
type Chain<T> = for<'a> fn(&'a mut T, &'a mut RunContext) -> BoxFuture<'a, Flow<Status>>;

/// [`after_chain`], for an async task.
pub(super) fn after_chain_async<'a, T: AsyncTask>(
    task: &'a mut T,
    cx: &'a mut RunContext,
    chain: Chain<T>,
    rolled_back: fn(&RunContext),
) -> BoxFuture<'a, Flow<Status>> {
    Box::pin(async move {
        let ended = AssertUnwindSafe(chain(task, cx)).catch_unwind().await;
        let ended = conclude(cx, ended);
        if !cx.is_step() && run_if_queued_async(task, cx).await {
            rolled_back(cx);
        }
        ended.unwrap_or_else(|panic| resume_unwind(panic))
    })
}

/// A step is left as it is: its parent has the task, and calls the `rollback` among its own undo actions.
fn conclude(
    cx: &mut RunContext,
    ended: thread::Result<Flow<Status>>,
) -> thread::Result<Flow<Status>> {
    if cx.is_step() {
        return ended;
    }
    match cx.conclude(ended.as_ref().ok().map(|result| result.clone().map(drop))) {
        Some(Err(error)) => Ok(Err(error)),
        _ => ended,
    }
}

/// What a `rollback` keeps of a run that has lost its context.
pub struct PastRun {
    attempt: Option<AttemptId>,
    /// The flag in a step's report, which is set once `rollback` has run to its end.
    rolled_back: Arc<AtomicBool>,
}

impl PastRun {
    pub(crate) fn new(cx: &RunContext, rolled_back: Arc<AtomicBool>) -> Self {
        Self {
            attempt: cx.attempt_id(),
            rolled_back,
        }
    }

    pub(crate) fn resume<T: Task>(&self, cx: &mut RunContext, is_async: bool) {
        cx.begin(T::DECLARATION, is_async);
        self.attempt
            .iter()
            .for_each(|attempt| cx.resume_attempt(attempt));
    }

    pub(crate) fn note(&self, flow: Flow) -> Flow {
        let error = flow.clone().err().and_then(Halt::into_error);
        self.rolled_back.store(error.is_none(), Relaxed);
        flow
    }
}

/// The type of `keep_rollback`, for a task that is known to be `'static`.
pub type KeepRollback<T> = Option<fn(T, PastRun) -> Body>;

/// An undo action that owns an async task and calls its `rollback`.
pub(crate) fn keep_rollback<T: AsyncTask + 'static>(task: T, run: PastRun) -> Body {
    struct Owned<T>(T, PastRun);

    impl<T: AsyncTask> Perform for Owned<T> {
        fn perform<'a>(&'a mut self, cx: &'a mut RunContext) -> BoxFuture<'a, Flow> {
            self.1.resume::<T>(cx, true);
            Box::pin(async move { self.1.note(Borrowed(&mut self.0).perform(cx).await) })
        }
    }

    Body::Async(Box::new(Owned(task, run)))
}

/// Holds a run's context, and sees to its actions when it is dropped.
pub trait ContextHolder {
    /// The context.
    fn context(&mut self) -> &mut RunContext;
}

/// An owned async task with its context. If the run is dropped, the task stays with the context's undo
/// actions, so that its `rollback` can still run.
pub(crate) struct Kept<T: AsyncTask, C: ContextHolder>(Option<(T, C)>);

impl<T: AsyncTask, C: ContextHolder> Kept<T, C> {
    const HAS_PARTS: &'static str = "the parts are taken only as this value ends";

    #[inline]
    pub(crate) fn new(task: T, holder: C) -> Self {
        Self(Some((task, holder)))
    }

    #[inline]
    pub(crate) fn parts(&mut self) -> (&mut T, &mut RunContext) {
        let (task, holder) = self.0.as_mut().expect(Self::HAS_PARTS);
        (task, holder.context())
    }

    #[inline]
    pub(crate) fn into_parts(mut self) -> (T, C) {
        self.0.take().expect(Self::HAS_PARTS)
    }
}

impl<T: AsyncTask, C: ContextHolder> Drop for Kept<T, C> {
    #[inline]
    fn drop(&mut self) {
        if let Some(keep) = T::__KEEP_ROLLBACK
            && let Some((task, mut holder)) = self.0.take()
        {
            holder
                .context()
                .supply_rollback(|cx| Some(keep(task, PastRun::new(cx, Arc::default()))));
        }
    }
}

impl ContextHolder for ChildRun<'_> {
    #[inline]
    fn context(&mut self) -> &mut RunContext {
        &mut self.child
    }
}

impl ContextHolder for OwnedContext<true> {
    #[inline]
    fn context(&mut self) -> &mut RunContext {
        Self::context(self)
    }
}

/// The `KeepRollback` of a task that can stay behind when its future is dropped.
pub const fn keep_rollback_if<T: AsyncTask + 'static>(rolls_back: bool) -> KeepRollback<T> {
    if rolls_back {
        Some(keep_rollback)
    } else {
        None
    }
}
