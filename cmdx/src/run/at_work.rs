//! An async task with no policy and no `rollback` awaits nothing but `work`. So its checks and its
//! settling are a row around that, and it needs no future of the crate's own.

use std::marker::PhantomData;

use super::fields::{HasTaskImpl, inputs, outputs, settle, stubbed};
use crate::actions::ActionId;

use crate::chain::instance::{Choose, If};
use crate::chain::row::{Ended, Opened, Row};
use crate::context::cancel::{AlarmSource, CancelAtDeadline, Completion};
use crate::context::phases::WORK;
use crate::run::fields::Fields;

use super::owner::{Owned, RunOwner};
use crate::context::owned::OwnedContext;
use crate::{AsyncTask, Error, Flow, Outcome, RunContext, Status};

/// Marks a task with no `rollback`.
pub struct NoRollback;

/// Marks a sync or an async task that has a `rollback`.
pub struct WithRollback<Asyncness>(PhantomData<Asyncness>);

/// [`WithRollback`] if a task `HAS` one, and otherwise [`NoRollback`].
pub type RollbackIf<const HAS: bool, Asyncness> =
    <If<HAS> as Choose>::Either<WithRollback<Asyncness>, NoRollback>;

/// The marker that says whether a task has a `rollback`.
pub trait Rollbacks {
    /// The owner of such a task and its context. With `STRICT`, a failure becomes an error.
    fn own<T: AsyncTask, const STRICT: bool>(
        task: T,
        cx: RunContext,
    ) -> impl RunOwner<T, Output = Result<Outcome<T>, Error>> + Send;

    /// Opens the innermost row of such a task, if it has no policy.
    fn open<T: AsyncTask + Fields>(
        task: &mut T,
        cx: &mut RunContext,
    ) -> Opened<impl Row<T> + use<Self, T>>;
}

impl Rollbacks for NoRollback {
    #[inline]
    fn own<T: AsyncTask, const STRICT: bool>(
        task: T,
        cx: RunContext,
    ) -> impl RunOwner<T, Output = Result<Outcome<T>, Error>> + Send {
        Owned::<T, STRICT>(task, OwnedContext::new(cx))
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn open<T: AsyncTask + Fields>(
        task: &mut T,
        cx: &mut RunContext,
    ) -> Opened<impl Row<T> + use<T>> {
        let row = AtWork {
            first_action: cx.next_action(),
        };
        match cx
            .reach_work(true, |cx| halt_if_stubbed(task, cx))
            .and_then(|()| inputs(task))
        {
            Ok(()) => Ok(row),
            refused => Err(row.settle::<T>(cx, refused)),
        }
    }
}

/// Gives the answer of the task's stub, if it has one, as a halt. A run that has none then needs no other way out of its row.
#[cold]
fn halt_if_stubbed<T: AsyncTask + Fields>(task: &T, cx: &mut RunContext) -> Flow {
    if T::Impl::erase(task).is_some_and(|task| cx.has_stub_for(task)) {
        inputs(task)?;
        stubbed(task, cx, true).transpose()?;
        cx.pass_end_of_work()?;
        crate::success!();
    }
    Ok(())
}

/// The row of a task whose inputs have passed.
struct AtWork {
    first_action: ActionId,
}

impl AtWork {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn settle<T: Fields>(&self, cx: &mut RunContext, flow: Flow) -> Flow<Status> {
        let flow = settle::<T>(cx, flow, true);
        cx.guard(flow, WORK, self.first_action, true)
    }
}

impl<T: AsyncTask + Fields> Row<T> for AtWork {
    type Ended = Completion;

    #[inline]
    fn start<'a>(
        &self,
        task: &'a mut T,
        cx: &'a mut RunContext,
    ) -> impl Future<Output = Self::Ended> + Send + use<'a, T> {
        CancelAtDeadline::of_work(cx, false).on_work(task.__work(cx))
    }

    #[inline]
    fn start_cancellable<'a, A: AlarmSource>(
        &self,
        cancel: CancelAtDeadline<A>,
        task: &'a mut T,
        cx: &'a mut RunContext,
    ) -> impl Future<Output = Completion> + Send + use<'a, T, A> {
        cancel.on_work(task.__work(cx))
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn guard(&self, task: &mut T, cx: &mut RunContext, ended: impl Ended) -> Flow<Status> {
        let flow = ended.flow(cx).and_then(|()| outputs(task));
        self.settle::<T>(cx, flow)
    }
}
