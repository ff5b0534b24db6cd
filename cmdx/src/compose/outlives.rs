//! Keeping a step that has a `rollback` until its parent has ended.

use crate::chain::traits::{Awaiting, Blocking};
use crate::context::actions::action::Body;
use crate::run::at_work::{NoRollback, WithRollback};
use crate::run::rollback::{PastRun, keep_rollback};
use crate::{AsyncTask, SyncTask};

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
        Some(keep_rollback(task, run))
    }
}
