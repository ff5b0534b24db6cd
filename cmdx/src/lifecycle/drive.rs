//! One whole run: the chain, with telemetry around it.

use std::marker::PhantomData;
use std::time::Instant;

use super::callbacks::{AsyncCallbacks, Callbacks};
use super::order::Inside;
use super::policies::Policies;
use crate::chain::async_chain::Full;
use crate::chain::row::{Row, run_rest};
use crate::chain::sync_chain::Rest;
use crate::chain::traits::{Awaiting, Blocking};
use crate::stack::Stack;
use crate::stack::edit::{Apply, Edits};
use crate::stack::list::{List, Lists, Tables};
use crate::support::clock;
use crate::task::Fields;
use crate::task::host::Host;
use crate::{AsyncNext, Error, Event, Next, RunContext, Task};

/// A task's parent, with the task's own edits. The task's code names only those two, and never an
/// inherited entry, which may be private to another crate.
pub trait Recipe<E> {
    /// The task's entries.
    type Tables: Tables;
}

impl<Parent: Stack, E: Edits> Recipe<E> for Parent {
    type Tables = <Parent::Tables as Apply<E>>::Tables;
}

// The chain's bounds sit behind these two traits so that the compiler leaves them alone until the
// lists are known. On an unknown list it would try every length. The callbacks' bounds come first,
// so that their depth does not add to the layers' and pass the recursion limit.

/// Tables that can run the sync task `T`.
pub trait Runs<T>: Tables<Policies: Policies<T>> {
    /// The whole chain.
    type Chain: Next<T>;
}

impl<T, L: List, A: List, H: List, P: List + Policies<T>> Runs<T> for Lists<L, A, H, P>
where
    H: Callbacks<T, Blocking>,
    Rest<L, Inside<A, H, P>>: Next<T>,
{
    type Chain = Rest<L, Inside<A, H, P>>;
}

/// Tables that can run the async task `T`.
pub trait RunsAsync<T: Send>: Tables<Policies: Policies<T>> {
    /// The whole chain.
    type Chain: AsyncNext<T>;
}

impl<T: Send, L: List, A: List, H: List, P: List + Policies<T>> RunsAsync<T> for Lists<L, A, H, P>
where
    H: Callbacks<T, Awaiting> + AsyncCallbacks<T>,
    Rest<L, Inside<A, H, P>, Full>: AsyncNext<T>,
{
    type Chain = Rest<L, Inside<A, H, P>, Full>;
}

/// Runs a sync task.
#[inline]
pub fn drive<E, T: Task + Fields, Parent: Recipe<E, Tables: Runs<T>>>(
    _: PhantomData<Parent>,
    task: &mut T,
    cx: &mut RunContext,
) -> Result<(), Error> {
    let started = begin::<T, <Parent::Tables as Tables>::Policies>(task, cx, false);
    let run = Enlisting::<T, <Parent::Tables as Tables>::Policies>(task, cx, PhantomData);
    let flow = <Parent::Tables as Runs<T>>::Chain::__enter(run.0, run.1);
    drop(run);
    let result = cx.end_blocking(flow.map(drop));
    end::<T, <Parent::Tables as Tables>::Policies>(task, cx, result, started)
}

/// Runs an async task.
#[inline]
#[expect(
    clippy::manual_async_fn,
    reason = "an `async fn` would store `host` twice"
)]
pub fn drive_async<E, T, Parent, H>(
    _: PhantomData<Parent>,
    mut host: H,
) -> impl Future<Output = H::Output> + Send
where
    T: Task + Fields + Send,
    Parent: Recipe<E, Tables: RunsAsync<T>>,
    H: Host<T> + Send,
{
    async move {
        if H::IS_NESTED {
            std::future::poll_fn(|waker| host.poll_start(waker)).await;
        }
        let (task, cx) = host.parts();
        let started = begin::<T, <Parent::Tables as Tables>::Policies>(task, cx, true);
        let flow = {
            let run = Enlisting::<T, <Parent::Tables as Tables>::Policies>(task, cx, PhantomData);
            let chain = <Parent::Tables as RunsAsync<T>>::Chain::__HANDLE;
            run_rest!(chain, run.0, run.1, future: |row| row.watch(run.1.outermost_watcher(), run.0, run.1)).map(drop)
        };
        let cx = host.parts().1;
        let result = match cx.has_actions() {
            true => cx.end_awaiting(flow).await,
            false => cx.end(flow),
        };
        let (task, cx) = host.parts();
        let result = end::<T, <Parent::Tables as Tables>::Policies>(task, cx, result, started);
        // Two ends, so that the usual one makes no call while it holds the outcome.
        if let Err(error) = result {
            return host.finish(Err(error));
        }
        host.wind_up();
        host.finish(Ok(()))
    }
}

/// A run in its chain. However it leaves that, its subscribers will hear of unfinished actions.
struct Enlisting<'a, T, P: Policies<T>>(&'a mut T, &'a mut RunContext, PhantomData<fn(P)>);

impl<T, P: Policies<T>> Drop for Enlisting<'_, T, P> {
    #[inline(always)]
    fn drop(&mut self) {
        if P::OBSERVED && self.1.has_actions() {
            P::enlist(self.0, self.1);
        }
    }
}

#[inline]
fn begin<T: Task, P: Policies<T>>(
    task: &T,
    cx: &mut RunContext,
    is_async: bool,
) -> Option<Instant> {
    cx.begin(T::DECLARATION, is_async);
    if !P::OBSERVED {
        return None;
    }
    P::notify(task, &Event::Started { cx });
    Some(clock::now())
}

#[inline]
fn end<T, P: Policies<T>>(
    task: &T,
    cx: &mut RunContext,
    result: Result<(), Error>,
    started: Option<Instant>,
) -> Result<(), Error> {
    if P::OBSERVED
        && let Some(started) = started
    {
        let duration = clock::now().saturating_duration_since(started);
        let (cx, report) = (&*cx, cx.record());
        let event = match &result {
            Ok(()) => Event::Executed {
                cx,
                report,
                duration,
            },
            Err(error) => Event::Raised {
                cx,
                error,
                duration,
            },
        };
        P::notify(task, &event);
    }
    result
}
