//! The sync chain.

use std::marker::PhantomData;

use super::gate::Gating;
use super::next::{Next, Sealed};
use crate::context::phases::{conclude_sync, mark};
use crate::stack::declaration::Declared;
use crate::stack::list::{Cons, Entry, Nil};
use crate::{Flow, RunContext, Status};

/// The code of a block's change `N`, as a layer of the sync task `T`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` registers an async closure or method as a layer, but `{T}` is a sync task",
    label = "this task inherits it",
    note = "make `work` an `async fn`, or move the layer to an `async fn` under `#[middleware(also_sync)]`, which serves both"
)]
pub trait Layer<const N: usize, T> {
    /// Calls the middleware.
    fn enter(task: &mut T, cx: &mut RunContext, next: impl Next<T>) -> Flow;
}

/// What a list of layers wraps.
pub trait Core {
    /// Whether the layers are around callbacks.
    const AROUND: bool;
    /// Whether it may have callbacks.
    const HAS_CALLBACKS: bool = false;
}

/// A [`Core`] of a sync task.
pub trait End<T>: Core {
    /// Runs it.
    fn run(task: &mut T, cx: &mut RunContext) -> Flow<Status>;
}

/// The layers `L` around `E`, with `Fuel` as in [`async_chain`](super::async_chain).
pub struct Rest<L, E, Fuel = ()>(pub(super) PhantomData<fn(L, E, Fuel)>);

impl<L, E: Core, Fuel> Sealed for Rest<L, E, Fuel> {
    const ONCE: bool = E::AROUND;
    const HAS_CALLBACKS: bool = E::HAS_CALLBACKS;
}

#[doc(hidden)]
impl<T, E: End<T>> Next<T> for Rest<Nil, E> {
    #[inline]
    fn __enter(task: &mut T, cx: &mut RunContext) -> Flow<Status> {
        let mark = mark(cx);
        let flow = E::run(task, cx);
        cx.conclude_core(flow, mark)
    }
}

#[doc(hidden)]
impl<T, Owner, const N: usize, G, Tail, E> Next<T> for Rest<Cons<Entry<Owner, N, G>, Tail>, E>
where
    Owner: Layer<N, T> + Declared,
    G: Gating<Owner, N, T>,
    E: Core,
    Rest<Tail, E>: Next<T>,
{
    #[inline]
    fn __enter(task: &mut T, cx: &mut RunContext) -> Flow<Status> {
        if G::GATED && !G::allows(task, cx) {
            return Rest::<Tail, E>::__enter(task, cx);
        }
        let mark = mark(cx);
        let flow = Owner::enter(task, cx, Rest::<Tail, E>(PhantomData));
        conclude_sync(cx, flow, Entry::<Owner, N>::CHANGE, mark)
    }
}
