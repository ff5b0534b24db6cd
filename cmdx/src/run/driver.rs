//! One whole run: the chain, with telemetry around it.

use std::marker::PhantomData;

use super::at_work::{NoRollback, WithRollback};
use super::callbacks::{AsyncCallbacks, Callbacks};
use super::lifecycle::Inside;
use super::policies::Policies;
use super::{observation, rollback};
use crate::chain::async_chain::Full;
use crate::chain::next::SyncRest;
use crate::chain::row::{Row, run_rest};
use crate::chain::sync_chain::Rest;
use crate::chain::traits::{Awaiting, Blocking};
use crate::context::cancel::CancelAtDeadline;
use crate::run::fields::Fields;
use crate::run::owner::{Driver, RunOwner};
use crate::stack::Stack;
use crate::stack::edit::{Apply, Edits};
use crate::stack::list::{List, Lists, Tables};
use crate::{AsyncNext, AsyncTask, Error, Flow, RunContext, Status, SyncTask};
use futures_util::future::BoxFuture;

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
    type Chain: SyncRest<T>;
}

impl<T, L: List, A: List, H: List, P: List + Policies<T>> Runs<T> for Lists<L, A, H, P>
where
    H: Callbacks<T, Blocking>,
    Rest<L, Inside<A, H, P>>: SyncRest<T>,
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
pub fn drive<E, T: SyncTask + Fields, Parent: Recipe<E, Tables: Runs<T>>>(
    _: PhantomData<Parent>,
    task: &mut T,
    cx: &mut RunContext,
) -> Result<(), Error> {
    type Chain<Parent, E, T> = <<Parent as Recipe<E>>::Tables as Runs<T>>::Chain;
    type Own<Parent, E> = <<Parent as Recipe<E>>::Tables as Tables>::Policies;

    begin::<T, Own<Parent, E>>(task, cx, false);
    let flow = match T::__ROLLS_BACK {
        true => rollback::after_chain(
            task,
            cx,
            Chain::<Parent, E, T>::enter,
            observation::rolled_back::<T, Own<Parent, E>>,
        ),
        false => Chain::<Parent, E, T>::enter(task, cx),
    };
    let result = cx.end_blocking(flow);
    observation::ended::<T, Own<Parent, E>>(cx, result.as_ref().err());
    result
}

#[cfg_attr(not(debug_assertions), inline(always))]
fn begin<T: crate::Task + Fields, P: Policies<T>>(
    task: &mut T,
    cx: &mut RunContext,
    is_async: bool,
) {
    cx.begin(T::DECLARATION, is_async);
    task.clear_outputs();
    Fields::transform(task);
    observation::started::<T, P>(task, cx);
}

/// Runs a whole async chain, which is cancelled at the run's deadline.
macro_rules! run_chain {
    ($chain:ty, parts: $parts:expr) => {
        run_rest!(<$chain>::__HANDLE, parts: $parts, future: |row, task, cx| {
            row.start_cancellable(CancelAtDeadline::of_run(cx), task, cx)
        })
    };
}

fn boxed_chain<'a, T: Send, Chain: AsyncNext<T>>(
    task: &'a mut T,
    cx: &'a mut RunContext,
) -> BoxFuture<'a, Flow<Status>> {
    Box::pin(async move { run_chain!(Chain, parts: (&mut *task, &mut *cx)) })
}

/// The driver of an async task.
#[inline]
pub fn drive_async<E, T, Parent>(_: PhantomData<Parent>) -> impl Driver<T>
where
    T: AsyncTask<__Rollback: Drive> + Fields,
    Parent: Recipe<E, Tables: RunsAsync<T>>,
{
    PhantomData::<Parent::Tables>
}

impl<T: AsyncTask<__Rollback: Drive> + Fields, Tables: RunsAsync<T>> Driver<T>
    for PhantomData<Tables>
{
    #[inline]
    fn run<O: RunOwner<T> + Send>(self, owner: O) -> impl Future<Output = O::Output> + Send {
        T::__Rollback::drive::<T, Tables, O>(owner)
    }

    fn left_out(self, task: &T) -> Option<&'static str> {
        task.left_out()
    }
}

/// The future of a whole async run. Each marker has its own, so that a task with no `rollback` carries
/// none of its states.
pub trait Drive {
    /// Runs the task that the `owner` holds.
    fn drive<T: AsyncTask + Fields, Tables: RunsAsync<T>, O: RunOwner<T> + Send>(
        owner: O,
    ) -> impl Future<Output = O::Output> + Send;
}

macro_rules! drive {
    (|$owner:ident| $chain:expr) => {
        #[inline]
        // An `async fn` would store the owner twice.
        fn drive<T: AsyncTask + Fields, Tables: RunsAsync<T>, O: RunOwner<T> + Send>(
            mut $owner: O,
        ) -> impl Future<Output = O::Output> + Send {
            async move {
                let (task, cx) = $owner.parts();
                begin::<T, Tables::Policies>(task, cx, true);
                let ending = {
                    let result = $chain;
                    $owner.parts().1.end(result)
                };
                if let Some(ending) = ending
                    && let Err(error) = ending.await
                {
                    observation::ended::<T, Tables::Policies>($owner.parts().1, Some(&error));
                    return $owner.finish(Err(error));
                }
                observation::ended::<T, Tables::Policies>($owner.parts().1, None);
                $owner.release();
                $owner.finish(Ok(()))
            }
        }
    };
}

impl Drive for NoRollback {
    drive!(|owner| run_chain!(Tables::Chain, parts: owner.parts()));
}

impl<Asyncness> Drive for WithRollback<Asyncness> {
    drive!(|owner| {
        let ((task, cx), chain) = (owner.parts(), boxed_chain::<T, Tables::Chain>);
        let rolled_back = observation::rolled_back::<T, Tables::Policies>;
        rollback::after_chain_async(task, cx, chain, rolled_back).await
    });
}
