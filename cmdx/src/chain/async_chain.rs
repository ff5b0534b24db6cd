//! The async chain. A link adds no future of its own unless it is gated.
//!
//! Each nested `async fn` spends about five of the compiler's 128 levels of layout depth. So a
//! chain carries *fuel*, one unit a layer, and boxes its rest and refuels when that runs out.
//! A built-in that spends more, and allocates anyway, boxes itself.

use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use super::gate::Condition;
use super::next::AsyncNext;
use super::started::Started;
use super::sync_chain::{Core, Rest};
use crate::context::phases::{conclude, mark};
use crate::ending::cause::Cause;
use crate::stack::declaration::{Change, Declared};
use crate::stack::list::{Cons, Entry, Gated, Nil, Ungated};
use crate::support::executor::boxed;
use crate::{Flow, RunContext};

/// The code of a block's change `N`, as a layer of the async task `T`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` registers a sync closure or method as a layer, but `{T}` is an async task",
    label = "this task inherits it",
    note = "write `async |task, cx, next|`, or move the layer to an `async fn` under `#[middleware(also_sync)]`, which serves both"
)]
pub trait AsyncLayer<const N: usize, T: Send> {
    /// Calls the middleware.
    fn enter(
        task: &mut T,
        cx: &mut RunContext,
        next: impl AsyncNext<T>,
    ) -> impl Future<Output = Flow> + Send;
}

/// A [`Core`] of an async task, reached with `Fuel` to spare.
pub trait AsyncEnd<T, Fuel>: Core {
    /// Runs it. The run is settled if it gives `Ok`.
    fn run(task: &mut T, cx: &mut RunContext) -> impl Future<Output = Flow> + Send;

    /// See [`AsyncNext::__rerun`].
    fn rerun(
        task: &T,
        cx: &RunContext,
        error: &Cause,
        requested: Option<Duration>,
    ) -> Option<Duration>;
}

/// One more unit of fuel; `()` is none.
pub struct S<Fuel>(PhantomData<Fuel>);

pub(crate) type FiveMore<Fuel> = S<S<S<S<S<Fuel>>>>>;

/// Fuel for ten layers.
pub(crate) type Full = FiveMore<FiveMore<()>>;

#[doc(hidden)]
impl<T: Send, E: AsyncEnd<T, Fuel>, Fuel> AsyncNext<T> for Rest<Nil, E, Fuel> {
    type __Started = ();
    const __HANDLE: Self = Rest(PhantomData);

    fn __rerun(
        task: &T,
        cx: &RunContext,
        error: &Cause,
        requested: Option<Duration>,
    ) -> Option<Duration> {
        E::rerun(task, cx, error, requested)
    }

    #[inline]
    fn __start<'a>(
        &self,
        task: &'a mut T,
        cx: &'a mut RunContext,
        _: &mut (),
    ) -> impl Future<Output = Flow> + Send + use<'a, T, E, Fuel> {
        E::run(task, cx)
    }
}

#[doc(hidden)]
impl<T: Send, Owner, const N: usize, Tail, E: Core, Fuel> AsyncNext<T>
    for Rest<Cons<Entry<Owner, N, Ungated>, Tail>, E, S<Fuel>>
where
    Owner: AsyncLayer<N, T> + Declared,
    Rest<Tail, E, Fuel>: AsyncNext<T>,
{
    type __Started = Entry<Owner, N>;
    const __HANDLE: Self = Rest(PhantomData);

    fn __rerun(
        task: &T,
        cx: &RunContext,
        error: &Cause,
        requested: Option<Duration>,
    ) -> Option<Duration> {
        Rest::<Tail, E, Fuel>::__rerun(task, cx, error, requested)
    }

    #[inline]
    fn __start<'a>(
        &self,
        task: &'a mut T,
        cx: &'a mut RunContext,
        _: &mut Entry<Owner, N>,
    ) -> impl Future<Output = Flow> + Send + use<'a, T, Owner, N, Tail, E, Fuel> {
        Owner::enter(task, cx, Rest::<Tail, E, Fuel>(PhantomData))
    }
}

#[doc(hidden)]
impl<T: Send, Owner, const N: usize, Tail, E: Core, Fuel> AsyncNext<T>
    for Rest<Cons<Entry<Owner, N, Gated>, Tail>, E, S<Fuel>>
where
    Owner: AsyncLayer<N, T> + Condition<N, T> + Declared,
    Rest<Tail, E, Fuel>: AsyncNext<T>,
{
    type __Started = &'static Change;
    const __HANDLE: Self = Rest(PhantomData);

    fn __rerun(
        task: &T,
        cx: &RunContext,
        error: &Cause,
        requested: Option<Duration>,
    ) -> Option<Duration> {
        Rest::<Tail, E, Fuel>::__rerun(task, cx, error, requested)
    }

    #[inline]
    fn __start<'a>(
        &self,
        task: &'a mut T,
        cx: &'a mut RunContext,
        started: &mut &'static Change,
    ) -> impl Future<Output = Flow> + Send + use<'a, T, Owner, N, Tail, E, Fuel> {
        let next = Rest::<Tail, E, Fuel>(PhantomData);
        if Owner::allows(task, cx) {
            *started = Entry::<Owner, N>::CHANGE;
            Either::This {
                future: Owner::enter(task, cx, next),
            }
        } else {
            let mut later = Started::NONE;
            let future = next.__start(task, cx, &mut later);
            *started = later.change();
            Either::Later { future }
        }
    }
}

#[doc(hidden)]
impl<T: Send, Head, Tail, E: Core> AsyncNext<T> for Rest<Cons<Head, Tail>, E, ()>
where
    Rest<Cons<Head, Tail>, E, Full>: AsyncNext<T>,
{
    type __Started = ();
    const __HANDLE: Self = Rest(PhantomData);

    fn __rerun(
        task: &T,
        cx: &RunContext,
        error: &Cause,
        requested: Option<Duration>,
    ) -> Option<Duration> {
        Rest::<Cons<Head, Tail>, E, Full>::__rerun(task, cx, error, requested)
    }

    fn __start<'a>(
        &self,
        task: &'a mut T,
        cx: &'a mut RunContext,
        _: &mut (),
    ) -> impl Future<Output = Flow> + Send + use<'a, T, Head, Tail, E> {
        // The block keeps the rest's type out of this one's, which has a depth limit too.
        boxed(async move {
            let refuelled = Rest::<Cons<Head, Tail>, E, Full>(PhantomData);
            let (mut started, mark) = (Started::NONE, mark(cx));
            let flow = refuelled.__start(task, cx, &mut started).await;
            conclude(cx, flow, started.change(), mark).map(drop)
        })
    }
}

pin_project_lite::pin_project! {
    /// This entry's future, or a later one's.
    #[project = EitherPinned]
    pub(crate) enum Either<A, B> {
        This { #[pin] future: A },
        Later { #[pin] future: B },
    }
}

impl<A: Future<Output = Flow>, B: Future<Output = Flow>> Future for Either<A, B> {
    type Output = Flow;

    #[inline]
    fn poll(self: Pin<&mut Self>, waker: &mut Context<'_>) -> Poll<Flow> {
        match self.project() {
            EitherPinned::This { future } => future.poll(waker),
            EitherPinned::Later { future } => future.poll(waker),
        }
    }
}
