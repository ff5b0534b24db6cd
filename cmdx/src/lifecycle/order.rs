//! Inside the middleware: deprecation, callbacks, checks, `work`, retries and rollback.

use std::marker::PhantomData;

use super::callbacks::{self, AsyncCallbacks, Callbacks};
use super::policies::{self, Policies};
use crate::chain::async_chain::{AsyncEnd, S};
use crate::chain::started::Started;
use crate::chain::sync_chain::{Core, End, Rest};
use crate::chain::traits::{Awaiting, Blocking};
use crate::context::deadline::Watched;
use crate::context::phases::conclude;
use crate::ending::flow::IntoFlow;
use crate::ending::flow::signal::Signal;
use crate::stack::list::List;
use crate::support::clock;
use crate::task::Fields;
use crate::task::result::WorkResult;
use crate::{AsyncNext, AsyncTask, Errors, Event, Flow, Next, RunContext, Status, SyncTask};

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

// The two macros hold the order of a run, once for both colours. Each argument is a piece that
// blocks in a sync task and awaits in an async one.

macro_rules! lifecycle {
    ($task:ident, $cx:ident, before: $before:expr, around: $around:expr, after: $after:expr) => {{
        policies::deprecate::<T, P>($task, $cx)?;
        $before?;
        match $cx.status() {
            Some(halted) => halted,
            None => {
                let status = $around?;
                if $cx.has_reached_work() {
                    $after?;
                }
                status
            }
        }
    }};
}

macro_rules! work {
    (
        $task:ident, $cx:ident,
        work: $work:expr, sleep: |$delay:ident| $sleep:expr, rollback: $rollback:expr
    ) => {{
        let flow = 'work: {
            if let Err(halt) = $cx.reach_work().and_then(|()| inputs($task, T::__validate)) {
                break 'work Err(halt);
            }
            let mut last_delay = None;
            loop {
                let $delay = match $work {
                    Ok(()) => break outputs($task),
                    Err(halt) if !P::RETRIES => break Err(halt),
                    Err(halt) => match policies::retry::<T, P>($task, $cx, &halt, last_delay) {
                        Some(delay) => delay,
                        None => break Err(halt),
                    },
                };
                last_delay = Some($delay);
                if !$delay.is_zero() {
                    $sleep;
                }
                if let Err(late) = $cx.check_deadline() {
                    break Err(late);
                }
                $cx.count_retry();
            }
        };
        let status = $cx.settle_work(flow)?;
        if T::__ROLLS_BACK && status == Status::Failed {
            let flow = $rollback;
            $cx.after_rollback(flow)?;
            P::notify($task, &Event::RolledBack { cx: $cx });
        }
        status
    }};
}

#[inline]
fn inputs<T: Fields>(task: &T, validate: impl FnOnce(&T, &mut Errors)) -> Flow {
    let mut errors = Errors::new();
    task.check_inputs(&mut errors);
    validate(task, &mut errors);
    verdict(errors)
}

#[inline]
fn outputs<T: Fields>(task: &T) -> Flow {
    let mut errors = Errors::new();
    task.check_outputs(&mut errors);
    verdict(errors)
}

#[inline]
fn verdict(errors: Errors) -> Flow {
    if errors.is_empty() {
        // It owns nothing, and its drop is a call that is not always inlined.
        std::mem::forget(errors);
        return Ok(());
    }
    Err(Signal::invalid(errors))
}

impl<T, A, H, P> End<T> for Lifecycle<A, H, P>
where
    Rest<A, Work<P, true>>: Next<T>,
    H: Callbacks<T, Blocking>,
    P: Policies<T>,
{
    #[inline]
    fn run(task: &mut T, cx: &mut RunContext) -> Flow<Status> {
        Ok(lifecycle!(task, cx,
            before: callbacks::before::<T, Blocking, H>(task, cx),
            around: Rest::<A, Work<P, true>>::__enter(task, cx),
            after: callbacks::after::<T, Blocking, H>(task, cx)
        ))
    }
}

// Around callbacks get the fuel that the middleware left, and two units more.
impl<T: Send, A, H, P, Fuel> AsyncEnd<T, Fuel> for Lifecycle<A, H, P>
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
            around: {
                let mut started = Started::NONE;
                let flow = arounds.__start(task, cx, &mut started).await;
                conclude(cx, flow, started.change())
            },
            after: match const { H::AWAITED & callbacks::AFTER.1 } {
                0 => callbacks::after::<T, Awaiting, H>(task, cx),
                _ => callbacks::fire_async::<T, H>(callbacks::AFTER.0, task, cx).await,
            }
        );
        Ok(())
    }
}

impl<T: SyncTask + Fields, P: Policies<T>, const AROUND: bool> End<T> for Work<P, AROUND> {
    #[inline]
    fn run(task: &mut T, cx: &mut RunContext) -> Flow<Status> {
        Ok(work!(task, cx,
            work: task.__work(cx),
            sleep: |delay| std::thread::sleep(delay),
            rollback: task.__rollback(cx)
        ))
    }
}

impl<T, P, Fuel, const AROUND: bool> AsyncEnd<T, Fuel> for Work<P, AROUND>
where
    T: AsyncTask + Fields,
    P: Policies<T>,
{
    #[inline]
    async fn run(task: &mut T, cx: &mut RunContext) -> Flow {
        work!(task, cx,
            work: Watched { alarm: cx.work_alarm(), future: task.__work(cx) }
                .await
                .and_then(WorkResult::erase).map(|value| cx.keep_value(value)),
            sleep: |delay| clock::sleep(delay).await,
            rollback: task.__rollback(cx).await.into_flow()
        );
        Ok(())
    }
}
