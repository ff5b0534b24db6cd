//! Inside the middleware: deprecation, callbacks, checks, `work`, retries and rollback.

use std::marker::PhantomData;
use std::time::Duration;

use super::at_work::{Rollbacks, WithRollback};
use super::callbacks::{self, AsyncCallbacks, Callbacks};
use super::deprecation::deprecate;
use super::fields::{inputs, outputs, settle, stubbed};
use super::observation;
use super::owner::{Keeping, RunOwner};
use super::policies::Policies;
use super::retrying::{self, Decision, WorkAttempt};
use super::rollback::{self, Kept};
use crate::actions::ActionId;
use crate::chain::async_chain::{AsyncCore, LayerFuture, S, SingleRow};
use crate::chain::next::SyncRest;
use crate::chain::row::{Ended, Opened, Row, run_rest};
use crate::chain::sync_chain::{Core, Rest, SyncCore};
use crate::chain::traits::{Awaiting, Blocking};
use crate::context::cancel::CancelAtDeadline;
use crate::context::owned::OwnedContext;
use crate::ending::cause::Cause;
use crate::ending::flow::IntoFlow;
use crate::stack::declaration::Declaration;
use crate::{Error, Outcome};
use futures_util::future::BoxFuture;

use crate::ending::work_result::WorkResult;
use crate::run::fields::Fields;
use crate::stack::list::{Cons, List, Nil};
use crate::support::clock;
use crate::support::executor::at_once;
use crate::{AsyncNext, AsyncTask, Flow, RunContext, Status, SyncTask};

/// What the middleware wrap: `work` alone if the other tables are empty, which saves a future.
pub(crate) type Inside<A, H, P> =
    <<A as List>::Then<<H as List>::Then<P>> as List>::IfEmpty<Work<P, false>, Lifecycle<A, H, P>>;

/// Deprecation and the callbacks, around [`Work`].
pub struct Lifecycle<Arounds, H, P>(PhantomData<fn(Arounds, H, P)>);

/// The checks, `work` with its retries, and `rollback`.
pub struct Work<P, const AROUND: bool>(PhantomData<fn(P)>);

impl<A, H, P> Core for Lifecycle<A, H, P> {
    const AROUND: bool = false;
}

impl<P, const AROUND: bool> Core for Work<P, AROUND> {
    const AROUND: bool = AROUND;
}

// The three macros hold the order of a run, once for sync and async tasks. Each argument is a piece
// that blocks in a sync task and awaits in an async one.

macro_rules! lifecycle {
    ($task:ident, $cx:ident, before: $before:expr, around: $around:expr, after: $after:expr) => {{
        deprecate::<T, P>($task, $cx)?;
        $before?;
        if $cx.status().is_none() {
            $around?;
            if $cx.has_reached_work() {
                $after?;
            }
        }
        Ok(())
    }};
}

macro_rules! undo {
    ($task:ident, $cx:ident, $first_action:ident, rollback: $rollback:expr, undo: $undo:expr) => {{
        $cx.discard_for_repeat($first_action);
        if $rollback {
            observation::rolled_back::<T, P>($cx);
        }
        let may_go_on = $undo;
        if may_go_on {
            $task.clear_outputs();
        }
        may_go_on
    }};
}

macro_rules! work {
    (
        $task:ident, $cx:ident, may_await: $may_await:literal,
        open: |$try:ident| $open:expr, work: |$has_own_limit:pat_param| $work:expr, undo: $undo:expr,
        sleep: |$delay:ident| $sleep:expr, rollback: $rollback:expr
    ) => {{
        let flow = 'work: {
            let ready = $cx.reach_work($may_await, |_| Ok(true));
            let mut is_stubbed = match ready.and_then(|stubs| inputs($task).map(|()| stubs)) {
                Ok(has_stubs) => has_stubs,
                Err(halt) => break 'work Err(halt),
            };
            let flow = loop {
                let attempt =
                    P::RETRIES.then(|| WorkAttempt::begin::<T, P>($task, $cx, $may_await));
                let flow = 'attempt: {
                    let $has_own_limit =
                        P::RETRIES && attempt.as_ref().is_some_and(WorkAttempt::has_own_limit);
                    if P::RETRIES
                        && let Some($try) = attempt.as_ref().filter(|own| own.has_checkpoint())
                        && let Err(halt) = $open
                    {
                        break 'attempt Err(halt);
                    }
                    if is_stubbed && let Some(flow) = stubbed($task, $cx, $may_await) {
                        break 'attempt flow;
                    }
                    is_stubbed = false;
                    $work
                };
                let Some(attempt) = attempt.filter(|_| P::RETRIES) else {
                    break flow;
                };
                let ($delay, halt) = match attempt.decide::<T, P>($task, $cx, flow, T::__ROLLS_BACK)
                {
                    Decision::Stop(flow) => break flow,
                    Decision::Again(delay, halt) => (delay, halt),
                    Decision::Rerun(halt) => return Err(halt),
                };
                if !$undo {
                    break Err(halt);
                }
                retrying::announce::<T, P>($cx, $delay, halt.fault());
                $sleep;
                if $cx.is_late() {
                    break Err(retrying::out_of_time(halt));
                }
                $task.clear_outputs();
                $cx.count_retry();
            };
            flow.and_then(|()| if is_stubbed { Ok(()) } else { outputs($task) })
        };
        settle::<T>($cx, flow, $may_await)?;
        if T::__ROLLS_BACK && $cx.status() == Some(Status::Skipped) {
            $cx.disarm_rollback();
        }
        if T::__ROLLS_BACK && $cx.status() == Some(Status::Failed) && $cx.is_rollback_armed() {
            let undoing = $cx.undoing().begin_rollback();
            let ended = $rollback;
            *$cx.undoing() = undoing;
            match ended {
                Ok(flow) => {
                    $cx.after_rollback(flow)?;
                    observation::rolled_back::<T, P>($cx);
                }
                Err(late) => {
                    $cx.disarm_rollback();
                    $cx.leave_rollback_unfinished(Cause::new::<crate::TimedOut>(late));
                }
            }
        }
        Ok(())
    }};
}

impl<T, A, H, P> SyncCore<T> for Lifecycle<A, H, P>
where
    Rest<A, Work<P, true>>: SyncRest<T>,
    H: Callbacks<T, Blocking>,
    P: Policies<T>,
{
    const TASK: &'static Declaration = Rest::<A, Work<P, true>>::TASK;

    fn undo(task: &mut T, cx: &mut RunContext, first_action: ActionId) -> bool {
        Rest::<A, Work<P, true>>::undo(task, cx, first_action)
    }

    #[inline]
    fn run(task: &mut T, cx: &mut RunContext) -> Flow {
        lifecycle!(task, cx,
            before: callbacks::before::<T, Blocking, H>(task, cx),
            around: Rest::<A, Work<P, true>>::enter(task, cx),
            after: callbacks::after::<T, Blocking, H>(task, cx)
        )
    }
}

// Around callbacks get the fuel that the middleware left, and two units more.
impl<T: Send, A, H, P, Fuel> AsyncCore<T, Fuel> for Lifecycle<A, H, P>
where
    Rest<A, Work<P, true>, S<S<Fuel>>>: AsyncNext<T>,
    H: Callbacks<T, Awaiting> + AsyncCallbacks<T>,
    P: Policies<T>,
{
    #[inline]
    fn open(_: &mut T, cx: &mut RunContext) -> Opened<impl Row<T> + use<T, A, H, P, Fuel>> {
        Ok(SingleRow::<(Self, Fuel)>::new(cx))
    }

    const __TASK: &'static Declaration = Rest::<A, Work<P, true>, S<S<Fuel>>>::__TASK;

    fn __undo<'a>(
        task: &'a mut T,
        cx: &'a mut RunContext,
        first_action: ActionId,
    ) -> BoxFuture<'a, bool> {
        Rest::<A, Work<P, true>, S<S<Fuel>>>::__undo(task, cx, first_action)
    }

    fn __rerun(
        task: &T,
        cx: &mut RunContext,
        error: &Cause,
        requested: Option<Duration>,
    ) -> Option<Duration> {
        retrying::rerun::<T, P>(task, cx, error, requested)
    }
}

impl<T: Send, A, H, P, Fuel> LayerFuture<T> for (Lifecycle<A, H, P>, Fuel)
where
    Rest<A, Work<P, true>, S<S<Fuel>>>: AsyncNext<T>,
    H: Callbacks<T, Awaiting> + AsyncCallbacks<T>,
    P: Policies<T>,
{
    #[inline]
    async fn run(task: &mut T, cx: &mut RunContext) -> Flow {
        let arounds = Rest::<A, Work<P, true>, S<S<Fuel>>>::__HANDLE;
        lifecycle!(task, cx,
            before: match const { H::AWAITED & callbacks::BEFORE.1 } {
                0 => callbacks::before::<T, Awaiting, H>(task, cx),
                _ => callbacks::fire_async::<T, H>(callbacks::BEFORE.0, task, cx).await,
            },
            around: run_rest!(arounds, task, cx),
            after: match const { H::AWAITED & callbacks::AFTER.1 } {
                0 => callbacks::after::<T, Awaiting, H>(task, cx),
                _ => callbacks::fire_async::<T, H>(callbacks::AFTER.0, task, cx).await,
            }
        )
    }
}

impl<T: SyncTask + Fields, P: Policies<T>, const AROUND: bool> SyncCore<T> for Work<P, AROUND> {
    const TASK: &'static Declaration = T::DECLARATION;

    fn undo(task: &mut T, cx: &mut RunContext, first_action: ActionId) -> bool {
        undo!(task, cx, first_action, rollback: rollback::run_if_queued(task, cx), undo: at_once(cx.undo_before_attempt(false)))
    }

    // A gate gives this function several callers, and as a real call it would force the context
    // into memory.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn run(task: &mut T, cx: &mut RunContext) -> Flow {
        work!(task, cx, may_await: false,
            open: |attempt| at_once(attempt.open(cx)),
            work: |_| task.__work(cx),
            undo: at_once(cx.undo_before_attempt(false)),
            sleep: |delay| std::thread::sleep(delay),
            rollback: Ok(task.__rollback(cx))
        )
    }
}

impl<T: AsyncTask + Fields, Fuel, const AROUND: bool> AsyncCore<T, Fuel> for Work<Nil, AROUND> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn open(task: &mut T, cx: &mut RunContext) -> Opened<impl Row<T> + use<T, Fuel, AROUND>> {
        T::__Rollback::open(task, cx)
    }

    const __TASK: &'static Declaration = T::DECLARATION;

    fn __undo<'a>(
        task: &'a mut T,
        cx: &'a mut RunContext,
        first_action: ActionId,
    ) -> BoxFuture<'a, bool> {
        undo_async::<T, Nil>(task, cx, first_action)
    }

    fn __rerun(
        task: &T,
        cx: &mut RunContext,
        error: &Cause,
        requested: Option<Duration>,
    ) -> Option<Duration> {
        retrying::rerun::<T, Nil>(task, cx, error, requested)
    }
}

impl<T: AsyncTask + Fields, Head, Tail, Fuel, const AROUND: bool> AsyncCore<T, Fuel>
    for Work<Cons<Head, Tail>, AROUND>
where
    Cons<Head, Tail>: Policies<T>,
{
    #[inline]
    fn open(
        _: &mut T,
        cx: &mut RunContext,
    ) -> Opened<impl Row<T> + use<T, Head, Tail, Fuel, AROUND>> {
        Ok(SingleRow::<Work<Cons<Head, Tail>, false>>::new(cx))
    }

    const __TASK: &'static Declaration = T::DECLARATION;

    fn __undo<'a>(
        task: &'a mut T,
        cx: &'a mut RunContext,
        first_action: ActionId,
    ) -> BoxFuture<'a, bool> {
        undo_async::<T, Cons<Head, Tail>>(task, cx, first_action)
    }

    fn __rerun(
        task: &T,
        cx: &mut RunContext,
        error: &Cause,
        requested: Option<Duration>,
    ) -> Option<Duration> {
        retrying::rerun::<T, Cons<Head, Tail>>(task, cx, error, requested)
    }
}

fn undo_async<'a, T: AsyncTask + Fields, P: Policies<T>>(
    task: &'a mut T,
    cx: &'a mut RunContext,
    first_action: ActionId,
) -> BoxFuture<'a, bool> {
    Box::pin(async move {
        undo!(task, cx, first_action, rollback: rollback::run_if_queued_async(task, cx).await, undo: cx.undo_before_attempt(true).await)
    })
}

impl<T: AsyncTask + Fields, P: Policies<T>> LayerFuture<T> for Work<P, false> {
    #[inline]
    async fn run(task: &mut T, cx: &mut RunContext) -> Flow {
        work!(task, cx, may_await: true,
            open: |attempt| {
                let cancel = CancelAtDeadline::of_work(cx, attempt.has_own_limit());
                let ended = cancel.on_work(attempt.open(cx)).await;
                ended.flow(cx)
            },
            work: |has_own_limit| {
                let ended = CancelAtDeadline::of_work(cx, has_own_limit).on_work(task.__work(cx)).await;
                ended.flow(cx)
            },
            undo: cx.undo_before_attempt(true).await,
            sleep: |delay| clock::pause(delay).await,
            rollback: {
                let result = cx.cleanup_timeout().on(task.__rollback(cx)).await;
                result.map(IntoFlow::into_flow)
            }
        )
    }
}

impl<Asyncness> Rollbacks for WithRollback<Asyncness> {
    #[inline]
    fn own<T: AsyncTask, const STRICT: bool>(
        task: T,
        cx: RunContext,
    ) -> impl RunOwner<T, Output = Result<Outcome<T>, Error>> + Send {
        Keeping::<T, STRICT>(Kept::new(task, OwnedContext::new(cx)))
    }

    #[inline]
    fn open<T: AsyncTask + Fields>(
        _: &mut T,
        cx: &mut RunContext,
    ) -> Opened<impl Row<T> + use<T, Asyncness>> {
        Ok(SingleRow::<Work<Nil, false>>::new(cx))
    }
}

/// For a sync `work`: leaves the value in the context.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn deliver(result: impl WorkResult, cx: &mut RunContext) -> Flow {
    let (flow, value) = result.erase();
    cx.keep_value(value);
    flow
}
