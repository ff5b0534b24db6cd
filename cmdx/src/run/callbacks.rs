//! Plain callbacks. One list holds every event's, and a constant on each entry says which.

use std::future::ready;

use futures_util::future::Either;

use crate::actions;
use crate::chain::async_chain::{FiveMore, Full, S};
use crate::chain::gate::Gating;
use crate::chain::traits::Awaiting;
use crate::ending::cause::Cause;
use crate::ending::flow::IntoFlow;
use crate::stack::declaration::{Change, Declared, Kind};
use crate::stack::list::{Cons, Entry, Nil};
use crate::{Flow, RunContext, Status};

/// The code of a block's change `N`, as a callback. It overrides the method that `AWAITS` picks.
#[diagnostic::on_unimplemented(
    message = "`{Self}` registers an async callback, but `{T}` is a sync task",
    label = "this task inherits it",
    note = "make `work` an `async fn`, or `deregister!` the callback"
)]
pub trait CallbackEntry<const N: usize, T, Asyncness> {
    /// Whether the callback is async.
    const AWAITS: bool = false;

    /// Runs a sync callback.
    fn call(_task: &mut T, _cx: &mut RunContext) -> Flow {
        Ok(())
    }

    /// Starts an async callback.
    fn start(_task: &mut T, _cx: &mut RunContext) -> impl Future<Output: IntoFlow> + Send {
        ready(())
    }
}

/// An async callback that is due: how many entries follow it, and its change.
type Due = (usize, &'static Change);

/// A list of callbacks.
pub trait Callbacks<T, Asyncness> {
    /// How many callbacks the list has.
    const LEN: usize;
    /// One bit for each event that has a callback.
    const EVENTS: u32;
    /// One bit for each event that has an async callback.
    const AWAITED: u32;

    /// Fires the event among the `last` entries, up to its first async callback.
    fn fire(event: Kind, last: usize, task: &mut T, cx: &mut RunContext) -> Flow<Option<Due>>;
}

impl<T, Asyncness> Callbacks<T, Asyncness> for Nil {
    const LEN: usize = 0;
    const EVENTS: u32 = 0;
    const AWAITED: u32 = 0;

    #[inline]
    fn fire(_: Kind, _: usize, _: &mut T, _: &mut RunContext) -> Flow<Option<Due>> {
        Ok(None)
    }
}

impl<T, Asyncness, Owner, const N: usize, G, Tail> Callbacks<T, Asyncness>
    for Cons<Entry<Owner, N, G>, Tail>
where
    Owner: CallbackEntry<N, T, Asyncness> + Declared,
    G: Gating<Owner, N, T>,
    Tail: Callbacks<T, Asyncness>,
{
    const LEN: usize = Tail::LEN + 1;
    const EVENTS: u32 = Tail::EVENTS | Entry::<Owner, N>::CHANGE.kind.bit();
    const AWAITED: u32 =
        Tail::AWAITED | (Owner::AWAITS as u32 * Entry::<Owner, N>::CHANGE.kind.bit());

    // Inlined with a constant event, this folds to that event's callbacks alone.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn fire(event: Kind, last: usize, task: &mut T, cx: &mut RunContext) -> Flow<Option<Due>> {
        let change = Entry::<Owner, N>::CHANGE;
        if const { Entry::<Owner, N>::CHANGE.kind } == event
            && Tail::LEN < last
            && G::allows(task, cx)
        {
            if Owner::AWAITS {
                return Ok(Some((Tail::LEN, change)));
            }
            let flow = Owner::call(task, cx);
            cx.after_callback(flow, change)?;
            if !is_due(event, cx) {
                return Ok(None);
            }
        }
        Tail::fire(event, last, task, cx)
    }
}

/// A list of callbacks of an async task. Like a chain, it boxes when its fuel runs out.
pub trait AsyncCallbacks<T, Fuel = FiveMore<FiveMore<Full>>> {
    /// Starts the callback that has `following` entries after it.
    fn start(
        following: usize,
        task: &mut T,
        cx: &mut RunContext,
    ) -> impl Future<Output = Flow> + Send;
}

impl<T, Fuel> AsyncCallbacks<T, Fuel> for Nil {
    fn start(_: usize, _: &mut T, _: &mut RunContext) -> impl Future<Output = Flow> + Send {
        ready(Ok(()))
    }
}

impl<T: Send, Owner, const N: usize, G, Tail, Fuel> AsyncCallbacks<T, S<Fuel>>
    for Cons<Entry<Owner, N, G>, Tail>
where
    Owner: CallbackEntry<N, T, Awaiting>,
    Tail: AsyncCallbacks<T, Fuel> + Callbacks<T, Awaiting>,
{
    #[inline]
    fn start(
        following: usize,
        task: &mut T,
        cx: &mut RunContext,
    ) -> impl Future<Output = Flow> + Send {
        if Owner::AWAITS && following == Tail::LEN {
            Either::Left(async move { Owner::start(task, cx).await.into_flow() })
        } else {
            Either::Right(Tail::start(following, task, cx))
        }
    }
}

impl<T: Send, Head, Tail> AsyncCallbacks<T, ()> for Cons<Head, Tail>
where
    Self: AsyncCallbacks<T, Full>,
{
    fn start(
        following: usize,
        task: &mut T,
        cx: &mut RunContext,
    ) -> impl Future<Output = Flow> + Send {
        Box::pin(async move { <Self as AsyncCallbacks<T, Full>>::start(following, task, cx).await })
    }
}

/// Whether an event fires now. A halt settles the run, which ends the `before_*` events.
#[inline]
fn is_due(event: Kind, cx: &RunContext) -> bool {
    let status = cx.status();
    match event {
        Kind::BeforeExecution | Kind::BeforeValidation => status.is_none(),
        Kind::OnComplete | Kind::OnSuccess => status == Some(Status::Success),
        Kind::OnInterrupted | Kind::OnKo => status != Some(Status::Success),
        Kind::OnSkipped => status == Some(Status::Skipped),
        Kind::OnFailed => status == Some(Status::Failed),
        Kind::OnOk => status != Some(Status::Failed),
        _ => true,
    }
}

/// Defines a sequence of events with their bits, and a function that fires them in order if none
/// has an async callback.
macro_rules! events {
    ($name:ident, $function:ident: $($event:ident)*) => {
        pub(super) const $name: (&[Kind], u32) = (&[$(Kind::$event),*], 0 $(| Kind::$event.bit())*);

        #[inline]
        pub(super) fn $function<T, C, H: Callbacks<T, C>>(task: &mut T, cx: &mut RunContext) -> Flow {
            $(if const { H::EVENTS & Kind::$event.bit() != 0 } {
                if is_due(Kind::$event, cx) {
                    H::fire(Kind::$event, usize::MAX, task, cx)?;
                }
            })*
            Ok(())
        }
    };
}

events!(BEFORE, before: BeforeExecution BeforeValidation);
events!(AFTER, after: AfterExecution OnComplete OnInterrupted OnSuccess OnSkipped OnFailed OnOk OnKo);

fn name(change: &Change) -> String {
    format!("{} callback {}", change.kind.name(), change.subject.name)
}

pub(super) async fn fire_async<T, H: Callbacks<T, Awaiting> + AsyncCallbacks<T>>(
    events: &[Kind],
    task: &mut T,
    cx: &mut RunContext,
) -> Flow {
    for &event in events {
        let mut last = usize::MAX;
        while H::EVENTS & event.bit() != 0 && is_due(event, cx) {
            let Some((following, change)) = H::fire(event, last, task, cx)? else {
                break;
            };
            match cx.cleanup_timeout().on(H::start(following, task, cx)).await {
                Ok(flow) => cx.after_callback(flow, change)?,
                Err(late) => {
                    cx.leave_unfinished(name(change), Cause::new(late), actions::Kind::Commit)
                }
            }
            last = following;
        }
    }
    Ok(())
}
