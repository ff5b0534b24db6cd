//! An async task with no policy and no `rollback` awaits nothing but `work`. So its checks and its
//! settling are a row around that, and it needs no future of the crate's own.

use std::marker::PhantomData;

use super::lifecycle::{Work, inputs, outputs, settle};
use crate::chain::async_chain::SingleRow;
use crate::chain::row::{Ended, Opened, Row};
use crate::context::cancel::{AlarmSource, CancelAtDeadline, Completion};
use crate::context::phases::ActionId;
use crate::run::task::Fields;
use crate::stack::list::Nil;
use crate::{AsyncTask, Flow, RunContext, Status};

/// Marks a task with no `rollback`.
pub struct NoRollback;

/// Marks a task of this colour with a `rollback`.
pub struct WithRollback<Asyncness>(PhantomData<Asyncness>);

/// The marker that says whether a task has a `rollback`.
pub trait Rollbacks {
    /// Opens the innermost row of such a task, if it has no policy.
    fn open<T: AsyncTask + Fields>(
        task: &mut T,
        cx: &mut RunContext,
        mark: ActionId,
        in_time: bool,
    ) -> Opened<impl Row<T> + use<Self, T>>;
}

impl Rollbacks for NoRollback {
    #[inline(always)]
    fn open<T: AsyncTask + Fields>(
        task: &mut T,
        cx: &mut RunContext,
        mark: ActionId,
        in_time: bool,
    ) -> Opened<impl Row<T> + use<T>> {
        match cx.reach_work_async(in_time).and_then(|()| inputs(task)) {
            Ok(()) => Ok(AtWork),
            refused => Err(conclude::<T>(cx, refused, mark)),
        }
    }
}

impl<Asyncness> Rollbacks for WithRollback<Asyncness> {
    #[inline]
    fn open<T: AsyncTask + Fields>(
        _: &mut T,
        _: &mut RunContext,
        _: ActionId,
        _: bool,
    ) -> Opened<impl Row<T> + use<T, Asyncness>> {
        Ok(SingleRow::<Work<Nil, false>>::ROW)
    }
}

/// The row of a task whose inputs have passed.
struct AtWork;

impl<T: AsyncTask + Fields> Row<T> for AtWork {
    type Ended = Completion;

    #[inline]
    fn start<'a>(
        &self,
        task: &'a mut T,
        cx: &'a mut RunContext,
    ) -> impl Future<Output = Self::Ended> + Send + use<'a, T> {
        cx.work_watcher(false).on_work(task.__work(cx))
    }

    #[inline]
    fn watch<'a, P: AlarmSource>(
        &self,
        watcher: CancelAtDeadline<P>,
        task: &'a mut T,
        cx: &'a mut RunContext,
    ) -> impl Future<Output = Completion> + Send + use<'a, T, P> {
        watcher.on_work(task.__work(cx))
    }

    #[inline(always)]
    fn close(
        self,
        task: &mut T,
        cx: &mut RunContext,
        ended: impl Ended,
        mark: ActionId,
    ) -> Flow<Status> {
        let flow = ended.flow(cx).and_then(|()| outputs(task));
        conclude::<T>(cx, flow, mark)
    }
}

#[inline(always)]
fn conclude<T: Fields>(cx: &mut RunContext, flow: Flow, mark: ActionId) -> Flow<Status> {
    let settled = settle::<T>(cx, flow, true);
    cx.conclude_core(settled, mark, true)
}
