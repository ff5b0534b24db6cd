//! A step's `rollback`, as an undo action that runs after the step's own run has ended.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::chain::traits::{Awaiting, Blocking};
use crate::context::actions::action::{Body, Perform};
use crate::context::attempt::AttemptId;
use crate::ending::flow::IntoFlow;
use crate::run::at_work::{NoRollback, WithRollback};
use crate::{AsyncTask, Flow, Halt, RunContext, SyncTask, Task};
use futures_util::future::BoxFuture;

/// What a `rollback` keeps of its step's run.
pub struct PastRun {
    pub(super) attempt: Option<AttemptId>,
    /// The flag in the step's report, which is set once `rollback` has run to its end.
    pub(super) rolled_back: Arc<AtomicBool>,
}

impl PastRun {
    fn resume<T: Task>(&self, cx: &mut RunContext, is_async: bool) {
        cx.begin(T::DECLARATION, is_async);
        self.attempt
            .iter()
            .for_each(|attempt| cx.resume_attempt(attempt));
    }

    fn note(&self, flow: Flow) -> Flow {
        let error = flow.clone().err().and_then(Halt::into_error);
        self.rolled_back.store(error.is_none(), Relaxed);
        flow
    }
}

/// Keeps a step until its parent has ended, if it has a `rollback`.
#[diagnostic::on_unimplemented(
    message = "the step `{T}` has a `rollback`, so it must be `Send + 'static`",
    note = "its `rollback` may run after its parent's `work` has ended"
)]
pub trait Outlives<T> {
    fn body(task: T, run: PastRun) -> Option<Body>;
}

#[diagnostic::do_not_recommend]
impl<T> Outlives<T> for NoRollback {
    fn body(_: T, _: PastRun) -> Option<Body> {
        None
    }
}

#[diagnostic::do_not_recommend]
impl<T: SyncTask + Send + 'static> Outlives<T> for WithRollback<Blocking> {
    fn body(mut task: T, run: PastRun) -> Option<Body> {
        Some(Body::Sync(Box::new(move |cx| {
            run.resume::<T>(cx, false);
            run.note(task.__rollback(cx))
        })))
    }
}

#[diagnostic::do_not_recommend]
impl<T: AsyncTask + 'static> Outlives<T> for WithRollback<Awaiting> {
    fn body(task: T, run: PastRun) -> Option<Body> {
        Some(Body::Async(Box::new(AsyncRollback(task, run))))
    }
}

struct AsyncRollback<T>(T, PastRun);

impl<T: AsyncTask> Perform for AsyncRollback<T> {
    fn perform<'a>(&'a mut self, cx: &'a mut RunContext) -> BoxFuture<'a, Flow> {
        self.1.resume::<T>(cx, true);
        Box::pin(async move { self.1.note(self.0.__rollback(cx).await.into_flow()) })
    }
}
