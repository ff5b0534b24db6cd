//! One whole run: the chain, with telemetry around it.

use std::marker::PhantomData;

use super::callbacks::{AsyncCallbacks, Callbacks};
use super::lifecycle::Inside;
use super::observation::{InChain, Observation};
use super::policies::Policies;
use crate::chain::async_chain::Full;
use crate::chain::row::{Row, run_rest};
use crate::chain::sync_chain::Rest;
use crate::chain::traits::{Awaiting, Blocking};
use crate::context::cancel::CancelAtDeadline;
use crate::run::fields::Fields;
use crate::run::owner::{Driver, Lent, RunOwner};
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
    let flow = {
        let mut lent = Lent(&mut *task, &mut *cx);
        let mut run = InChain::<T, <Parent::Tables as Tables>::Policies, _>::new(&mut lent);
        let (task, cx) = run.parts();
        <Parent::Tables as Runs<T>>::Chain::__enter(task, cx)
    };
    let result = cx.end_blocking(flow);
    observation.end(task, cx, result.as_ref().err());
    result
}

/// The driver of an async task.
#[inline]
pub fn drive_async<E, T, Parent>(_: PhantomData<Parent>) -> impl Driver<T>
where
    T: Task + Fields + Send,
    Parent: Recipe<E, Tables: RunsAsync<T>>,
{
    PhantomData::<Parent::Tables>
}

impl<T: Task + Fields + Send, Tables: RunsAsync<T>> Driver<T> for PhantomData<Tables> {
    #[inline]
    #[expect(
        clippy::manual_async_fn,
        reason = "an `async fn` would store `owner` twice"
    )]
    fn run<O: RunOwner<T> + Send>(self, mut owner: O) -> impl Future<Output = O::Output> + Send {
        async move {
            let (task, cx) = owner.parts();
            cx.begin(T::DECLARATION, true);
            let observation = Observation::<T, Tables::Policies>::begin(task, cx);
            let ending = {
                let mut run = InChain::<T, Tables::Policies, O>::new(&mut owner);
                let result = run_rest!(Tables::Chain::__HANDLE, parts: run.parts(), future: |row, task, cx| {
                    row.start_cancellable(CancelAtDeadline::of_run(cx), task, cx)
                });
                drop(run);
                owner.parts().1.end(result)
            };
            if let Some(ending) = ending
                && let Err(error) = ending.await
            {
                let (task, cx) = owner.parts();
                observation.end(task, cx, Some(&error));
                return owner.finish(Err(error));
            }
            let (task, cx) = owner.parts();
            observation.end(task, cx, None);

            owner.release();
            owner.finish(Ok(()))
        }
    }
}
