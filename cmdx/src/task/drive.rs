//! One whole run: the chain, with telemetry around it.

use std::marker::PhantomData;
use std::time::Instant;

use super::Fields;
use super::host::Host;
use crate::chain::async_link::Full;
use crate::chain::link::Rest;
use crate::context::rules::{WORK, conclude};
use crate::lifecycle::Inside;
use crate::lifecycle::policies::Policies;
use crate::stack::Stack;
use crate::stack::edit::Edits;
use crate::stack::list::Tables;
use crate::{AsyncNext, Error, Event, Flow, Next, RunContext, Status, Task, clock};

/// A task's parent and its own edits. The task's code names only these, never an inherited entry,
/// which may be private to another crate.
pub trait Recipe<Parent> {
    /// The task's entries.
    type Tables: Tables;
}

impl<Parent: Stack, E: Edits> Recipe<Parent> for E {
    type Tables = E::Of<Parent::Tables>;
}

type PoliciesOf<R> = <R as Tables>::Policies;

/// Runs a sync task.
#[inline]
pub fn drive<E, Parent, R, T>(
    _: PhantomData<Parent>,
    task: &mut T,
    cx: &mut RunContext,
) -> Result<(), Error>
where
    T: Task + Fields,
    E: Recipe<Parent, Tables = R>,
    R: Tables<Policies: Policies<T>>,
    Rest<R::Layers, Inside<R>>: Next<T>,
{
    let started = begin::<T, PoliciesOf<R>>(task, cx);
    let flow = Rest::<R::Layers, Inside<R>>::__enter(task, cx);
    end::<T, PoliciesOf<R>>(task, cx, flow, started)
}

/// Runs an async task.
#[inline]
#[expect(
    clippy::manual_async_fn,
    reason = "an `async fn` would store `host` twice"
)]
pub fn drive_async<E, Parent, R, T, H>(
    _: PhantomData<Parent>,
    mut host: H,
) -> impl Future<Output = H::Output> + Send
where
    T: Task + Fields + Send,
    E: Recipe<Parent, Tables = R>,
    R: Tables<Policies: Policies<T>>,
    H: Host<T> + Send,
    Rest<R::Layers, Inside<R>, Full>: AsyncNext<T>,
{
    async move {
        let (task, cx) = host.parts();
        let started = begin::<T, PoliciesOf<R>>(task, cx);
        let chain = Rest::<R::Layers, Inside<R>, Full>::__HANDLE;
        let mut step = WORK;
        let flow = chain.__start(task, cx, &mut step).await;
        let (task, cx) = host.parts();
        let flow = conclude(cx, flow, step);
        let result = end::<T, PoliciesOf<R>>(task, cx, flow, started);
        host.finish(result)
    }
}

#[inline]
fn begin<T: Task, P: Policies<T>>(task: &T, cx: &mut RunContext) -> Option<Instant> {
    cx.report.task = T::DECLARATION;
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
    flow: Flow<Status>,
    started: Option<Instant>,
) -> Result<(), Error> {
    let result = cx.end(flow);
    if P::OBSERVED
        && let Some(started) = started
    {
        let duration = clock::now().saturating_duration_since(started);
        let (cx, report) = (&*cx, &cx.report);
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
