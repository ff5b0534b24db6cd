//! The async chain. A link is one entry of the chain's list, and it adds no future of its own: see
//! [`row`](super::row).
//!
//! Each nested `async fn` spends about five of the compiler's 128 levels of layout depth. So a
//! chain carries *fuel*, one unit a layer, and boxes its rest and refuels when that runs out.
//! A built-in that spends more, and allocates anyway, boxes itself.

use std::marker::PhantomData;
use std::time::Duration;

use futures_util::future::{BoxFuture, Either};

use super::gate::Condition;
use super::instance::Unused;
use super::next::AsyncNext;
use super::row::{Ended, Opened, Row, run_rest};
use super::sync_chain::{Core, Rest};
use super::traits::AsyncMiddleware;
use crate::actions::ActionId;
use crate::context::cancel::{AlarmSource, CancelAtDeadline, Completion};
use crate::context::phases::WORK;
use crate::ending::cause::Cause;
use crate::stack::declaration::{Change, Declaration, Declared};
use crate::stack::list::{CLOSED, Cons, Entry, Gated, Nil, Ungated};
use crate::support::executor::boxed;
use crate::{Flow, RunContext, Status};

/// The code of a block's change `N`, as a layer of the async task `T`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` registers a sync closure or method as a layer, but `{T}` is an async task",
    label = "this task inherits it",
    note = "write `async |task, cx, next|`, or move the layer to an `async fn` under `#[middleware(also_sync)]`, which serves both"
)]
pub trait AsyncLayer<const N: usize, T: Send> {
    /// The middleware instance that all runs share. An impl overrides either this or
    /// [`enter`](Self::enter).
    fn shared() -> &'static (impl AsyncMiddleware<T> + 'static) {
        &Unused
    }

    /// Calls the layer.
    #[inline]
    fn enter(
        task: &mut T,
        cx: &mut RunContext,
        next: impl AsyncNext<T>,
    ) -> impl Future<Output = Flow> + Send {
        Self::shared().call(task, cx, next)
    }
}

/// What the layers of an async task wrap. `Fuel` is how many more futures may nest without a box.
pub trait AsyncCore<T, Fuel>: Core {
    /// See [`AsyncNext::__open`]. The run is settled if the row ends in `Ok`.
    fn open(task: &mut T, cx: &mut RunContext) -> Opened<impl Row<T> + use<Self, T, Fuel>>;

    /// The task's declaration.
    const __TASK: &'static Declaration;

    /// See [`AsyncNext::__undo`].
    fn __undo<'a>(
        task: &'a mut T,
        cx: &'a mut RunContext,
        first_action: ActionId,
    ) -> BoxFuture<'a, bool>;

    /// See [`AsyncNext::__rerun`].
    fn __rerun(
        task: &T,
        cx: &mut RunContext,
        error: &Cause,
        requested: Option<Duration>,
    ) -> Option<Duration>;
}

/// One more unit of fuel; `()` is none.
pub struct S<Fuel>(PhantomData<Fuel>);

pub(crate) type FiveMore<Fuel> = S<S<S<S<S<Fuel>>>>>;

/// Fuel for ten layers.
pub(crate) type Full = FiveMore<FiveMore<()>>;

/// The items of a link's [`AsyncNext`] that only pass on to the link `$next`.
macro_rules! pass_on {
    ($next:ty) => {
        const __HANDLE: Self = Rest(PhantomData);
        const __TASK: &'static $crate::stack::declaration::Declaration = <$next>::__TASK;

        fn __undo<'a>(
            task: &'a mut T,
            cx: &'a mut RunContext,
            first_action: $crate::actions::ActionId,
        ) -> futures_util::future::BoxFuture<'a, bool> {
            <$next>::__undo(task, cx, first_action)
        }

        fn __rerun(
            task: &T,
            cx: &mut RunContext,
            error: &Cause,
            requested: Option<Duration>,
        ) -> Option<Duration> {
            <$next>::__rerun(task, cx, error, requested)
        }
    };
}

pub(super) use pass_on;

/// The future at the end of a row: a layer that is one `async fn`, or the boxed rest of a chain.
pub trait LayerFuture<T> {
    /// The entry that the guard names if this future breaks a rule.
    const CHANGE: &'static Change = WORK;

    /// Starts the future.
    fn run<'a>(task: &'a mut T, cx: &'a mut RunContext) -> impl Future<Output = Flow> + Send;
}

/// A row that has no halves, only a [`LayerFuture`].
pub(crate) struct SingleRow<W> {
    first_action: ActionId,
    future: PhantomData<fn(W)>,
}

impl<W> SingleRow<W> {
    #[inline]
    pub(crate) fn new(cx: &RunContext) -> Self {
        Self {
            first_action: cx.next_action(),
            future: PhantomData,
        }
    }
}

impl<T, W: LayerFuture<T>> Row<T> for SingleRow<W> {
    type Ended = Flow;

    #[inline]
    fn start<'a>(
        &self,
        task: &'a mut T,
        cx: &'a mut RunContext,
    ) -> impl Future<Output = Self::Ended> + Send + use<'a, T, W> {
        W::run(task, cx)
    }

    #[inline]
    fn start_cancellable<'a, A: AlarmSource>(
        &self,
        cancel: CancelAtDeadline<A>,
        task: &'a mut T,
        cx: &'a mut RunContext,
    ) -> impl Future<Output = Completion> + Send + use<'a, T, W, A> {
        cancel.on_layers(W::run(task, cx))
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn guard(&self, _: &mut T, cx: &mut RunContext, ended: impl Ended) -> Flow<Status> {
        let flow = ended.flow(cx);
        cx.guard(flow, W::CHANGE, self.first_action, true)
    }
}

#[doc(hidden)]
impl<T: Send, E: AsyncCore<T, Fuel>, Fuel> AsyncNext<T> for Rest<Nil, E, Fuel> {
    pass_on!(E);

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn __open(&self, task: &mut T, cx: &mut RunContext) -> Opened<impl Row<T> + use<T, E, Fuel>> {
        E::open(task, cx)
    }
}

#[doc(hidden)]
impl<T: Send, Owner, const N: usize, Tail, E: Core, Fuel> AsyncNext<T>
    for Rest<Cons<Entry<Owner, N, Ungated>, Tail>, E, S<Fuel>>
where
    Owner: AsyncLayer<N, T> + Declared,
    Rest<Tail, E, Fuel>: AsyncNext<T>,
{
    pass_on!(Rest<Tail, E, Fuel>);

    #[inline]
    fn __open(
        &self,
        _: &mut T,
        cx: &mut RunContext,
    ) -> Opened<impl Row<T> + use<T, Owner, N, Tail, E, Fuel>> {
        Ok(SingleRow::<Called<Owner, N, Rest<Tail, E, Fuel>>>::new(cx))
    }
}

/// A layer that is one `async fn`. `Next` is the chain inside it.
struct Called<Owner, const N: usize, Next>(PhantomData<fn(Owner, Next)>);

impl<T: Send, Owner: AsyncLayer<N, T> + Declared, const N: usize, Next: AsyncNext<T>> LayerFuture<T>
    for Called<Owner, N, Next>
{
    const CHANGE: &'static Change = Entry::<Owner, N>::CHANGE;

    #[inline]
    fn run<'a>(task: &'a mut T, cx: &'a mut RunContext) -> impl Future<Output = Flow> + Send {
        Owner::enter(task, cx, Next::__HANDLE)
    }
}

#[doc(hidden)]
impl<T: Send, Owner, const N: usize, Tail, E: Core, Fuel> AsyncNext<T>
    for Rest<Cons<Entry<Owner, N, Gated>, Tail>, E, S<Fuel>>
where
    Owner: AsyncLayer<N, T> + Condition<N, T> + Declared,
    Rest<Tail, E, Fuel>: AsyncNext<T>,
{
    pass_on!(Rest<Tail, E, Fuel>);

    #[inline]
    fn __open(
        &self,
        task: &mut T,
        cx: &mut RunContext,
    ) -> Opened<impl Row<T> + use<T, Owner, N, Tail, E, Fuel>> {
        Ok(match Owner::allows(task, cx) {
            true => Either::Left(SingleRow::<Called<Owner, N, Rest<Tail, E, Fuel>>>::new(cx)),
            false => Either::Right(Rest::<Tail, E, Fuel>(PhantomData).__open(task, cx)?),
        })
    }
}

#[doc(hidden)]
impl<T: Send, Owner, const N: usize, G, Tail, E: Core, Fuel> AsyncNext<T>
    for Rest<Cons<Entry<Owner, N, G, CLOSED>, Tail>, E, Fuel>
where
    Owner: AsyncLayer<N, T>,
    Rest<Tail, E, Fuel>: AsyncNext<T>,
{
    pass_on!(Rest<Tail, E, Fuel>);

    #[inline]
    fn __open(
        &self,
        task: &mut T,
        cx: &mut RunContext,
    ) -> Opened<impl Row<T> + use<T, Owner, N, G, Tail, E, Fuel>> {
        Rest::<Tail, E, Fuel>(PhantomData).__open(task, cx)
    }
}

#[doc(hidden)]
impl<T: Send, Owner, const N: usize, G, Tail, E: Core> AsyncNext<T>
    for Rest<Cons<Entry<Owner, N, G>, Tail>, E, ()>
where
    Rest<Cons<Entry<Owner, N, G>, Tail>, E, Full>: AsyncNext<T>,
{
    pass_on!(Rest<Cons<Entry<Owner, N, G>, Tail>, E, Full>);

    #[inline]
    fn __open(
        &self,
        _: &mut T,
        cx: &mut RunContext,
    ) -> Opened<impl Row<T> + use<T, Owner, N, G, Tail, E>> {
        Ok(SingleRow::<
            BoxedRest<Rest<Cons<Entry<Owner, N, G>, Tail>, E, Full>>,
        >::new(cx))
    }
}

/// A chain that has run out of fuel, and goes on as `Next` in a box.
struct BoxedRest<Next>(PhantomData<fn(Next)>);

impl<T: Send, Next: AsyncNext<T>> LayerFuture<T> for BoxedRest<Next> {
    fn run<'a>(task: &'a mut T, cx: &'a mut RunContext) -> impl Future<Output = Flow> + Send {
        // The async block hides the type of the rest, since the compiler limits the depth of types
        // too.
        boxed(async move { run_rest!(Next::__HANDLE, task, cx).map(drop) })
    }
}
