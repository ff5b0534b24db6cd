//! One whole run: the chain, with telemetry around it.

use std::marker::PhantomData;

use super::callbacks::{AsyncCallbacks, Callbacks};
use super::lifecycle::Inside;
use super::observation::{Enlisting, Observation};
use super::policies::Policies;
use crate::chain::async_chain::Full;
use crate::chain::row::Row;
use crate::chain::sync_chain::Rest;
use crate::chain::traits::{Awaiting, Blocking};
use crate::context::end::Ending;
use crate::run::owner::RunOwner;
use crate::run::task::Fields;
use crate::stack::Stack;
use crate::stack::edit::{Apply, Edits};
use crate::stack::list::{List, Lists, Tables};
use crate::{AsyncNext, Error, Next, RunContext, Task};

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
    cx.begin(T::DECLARATION, false);
    let observation = Observation::<T, <Parent::Tables as Tables>::Policies>::begin(task, cx);
    let run = Enlisting::<T, <Parent::Tables as Tables>::Policies>(task, cx, PhantomData);
    let flow = <Parent::Tables as Runs<T>>::Chain::__enter(run.0, run.1);
    drop(run);
    let result = cx.end_blocking(flow);
    observation.end(task, cx, result.as_ref().err());
    result
}

/// Runs the async task `T` for any host. The task's code only names one, in a function with no type
/// parameter, where the compiler can use what it has already proved.
pub trait Driver<T> {
    /// One run.
    fn run<H: RunOwner<T> + Send>(self, host: H) -> impl Future<Output = H::Output> + Send;
}

/// The driver of an async task.
#[inline(always)]
pub fn drive_async<E, T, Parent>(_: PhantomData<Parent>) -> impl Driver<T>
where
    T: Task + Fields + Send,
    Parent: Recipe<E, Tables: RunsAsync<T>>,
{
    PhantomData::<Parent::Tables>
}

impl<T: Task + Fields + Send, Tables: RunsAsync<T>> Driver<T> for PhantomData<Tables> {
    #[inline]
    fn run<H: RunOwner<T> + Send>(self, host: H) -> impl Future<Output = H::Output> + Send {
        let mut host = Tables::Policies::observe(host);
        async move {
            let mut local = host.local();
            host.begin(&mut local, T::DECLARATION);
            // The result stays in this block, or the future would keep it and a drop flag.
            let has_ended = {
                let (result, cx) = 'chain: {
                    // This is `run_rest!`, but it borrows anew after the wait, and so stores no pointer.
                    let (task, cx) = host.parts(&mut local);
                    let chain = Tables::Chain::__HANDLE;
                    let (row, ended) = {
                        let had_deadline = cx.has_deadline();
                        let row = match chain.__open(task, cx) {
                            Ok(row) => row,
                            Err(result) => break 'chain (result, cx),
                        };
                        let ended = row
                            .start_cancellable(cx.outermost_watcher(had_deadline), task, cx)
                            .await;
                        (row, ended)
                    };
                    let (task, cx) = host.parts(&mut local);
                    (row.close(task, cx, ended), cx)
                };
                cx.end_or_begin_to(result)
            };
            host.leave_chain();
            // Two ends, so that the usual one makes no call while it holds the outcome.
            if !has_ended && let Err(error) = Ending(host.parts(&mut local).1).await {
                return host.finish(local, Err(error));
            }
            host.wind_up(&mut local);
            host.finish(local, Ok(()))
        }
    }
}
