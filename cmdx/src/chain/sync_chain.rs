//! The sync chain.

use std::marker::PhantomData;

use super::gate::{Bypassed, Gating};
use super::handles::Handle;
use super::instance::Unused;
use super::next::{Next, Sealed, SyncRest};
use super::traits::Middleware;
use crate::actions::ActionId;
use crate::context::phases::WORK;
use crate::stack::declaration::{Declaration, Declared};
use crate::stack::list::{CLOSED, Cons, Entry, Nil};
use crate::{Flow, RunContext, Status};

/// The code of a block's change `N`, as a layer of the sync task `T`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` registers an async closure or method as a layer, but `{T}` is a sync task",
    label = "this task inherits it",
    note = "make `work` an `async fn`, or move the layer to an `async fn` under `#[middleware(also_sync)]`, which serves both"
)]
pub trait Layer<const N: usize, T> {
    /// The middleware instance that all runs share. An impl overrides either this or
    /// [`enter`](Self::enter).
    fn shared() -> &'static (impl Middleware<T> + 'static) {
        &Unused
    }

    /// Calls the layer.
    #[inline]
    fn enter(task: &mut T, cx: &mut RunContext, next: impl Next<T>) -> Flow {
        Self::shared().call(task, cx, next)
    }
}

/// What a list of layers wraps: the callbacks, or `work` itself.
pub trait Core {
    /// Whether the layers are around callbacks.
    const AROUND: bool;
}

/// A [`Core`] of a sync task.
pub trait SyncCore<T>: Core {
    /// The task's declaration.
    const TASK: &'static Declaration;

    /// See [`Next::__undo`].
    fn undo(task: &mut T, cx: &mut RunContext, first_action: ActionId) -> bool;

    /// Runs the core. The run is settled if this gives `Ok`.
    fn run(task: &mut T, cx: &mut RunContext) -> Flow;
}

/// The rest of a chain: the layers `L` around the core `E`. In an async chain, `Fuel` is how many
/// more futures may nest without a box. A sync chain keeps its [`Bypassed`] count in that
/// parameter.
pub struct Rest<L, E, Fuel = ()>(pub(super) PhantomData<fn(L, E, Fuel)>);

impl<L, E: Core, Fuel> Sealed for Rest<L, E, Fuel> {
    const ONCE: bool = E::AROUND;
}

impl<T, E: SyncCore<T>, Path> SyncRest<T> for Rest<Nil, E, Path> {
    const TASK: &'static Declaration = E::TASK;

    fn undo(task: &mut T, cx: &mut RunContext, first_action: ActionId) -> bool {
        E::undo(task, cx, first_action)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn enter(task: &mut T, cx: &mut RunContext) -> Flow<Status> {
        let first_action = cx.next_action();
        let flow = E::run(task, cx);
        cx.guard(flow, WORK, first_action, false)
    }
}

impl<T, Owner, const N: usize, G, const SHAPE: u8, Tail, E, Path: Bypassed> SyncRest<T>
    for Rest<Cons<Entry<Owner, N, G, SHAPE>, Tail>, E, Path>
where
    Owner: Layer<N, T> + Declared,
    G: Gating<Owner, N, T>,
    E: Core,
    Rest<Tail, E, Path>: SyncRest<T>,
    Rest<Tail, E, G::Bypass<Path>>: SyncRest<T>,
{
    const TASK: &'static Declaration = Rest::<Tail, E, Path>::TASK;

    fn undo(task: &mut T, cx: &mut RunContext, first_action: ActionId) -> bool {
        Rest::<Tail, E, Path>::undo(task, cx, first_action)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn enter(task: &mut T, cx: &mut RunContext) -> Flow<Status> {
        if const { SHAPE == CLOSED } {
            Rest::<Tail, E, Path>::enter(task, cx)
        } else if G::GATED && !G::allows(task, cx) {
            Rest::<Tail, E, G::Bypass<Path>>::enter(task, cx)
        } else {
            let first_action = cx.next_action();
            let flow = Owner::enter(task, cx, Handle::<Rest<Tail, E, Path>>::new());
            cx.guard(flow, Entry::<Owner, N>::CHANGE, first_action, false)
        }
    }
}
