//! The types that layers get as `next`. Each lets the usual layer leave out the code for a second attempt.

use std::cell::Cell;
use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::BoxFuture;

use super::next::{AsyncNext, Next, Prepared, Sealed, SyncRest, other_context, prepare};
use super::row::{Opened, Row};

use crate::actions::ActionId;
use crate::context::attempt::AttemptGuard;
use crate::context::phases::WORK;
use crate::ending::cause::Cause;
use crate::stack::declaration::Declaration;
use crate::support::executor::at_once;
use crate::{Flow, RunContext, Status};

/// What a sync layer gets as its `next`, for the rest `R` of its chain.
pub(super) struct Handle<R> {
    /// The context knows this too. But here it is a constant, so that the optimizer drops the rare path
    /// before it decides what to inline.
    was_attempted: Cell<bool>,
    rest: PhantomData<R>,
}

impl<R> Handle<R> {
    #[inline]
    pub(super) fn new() -> Self {
        Self {
            was_attempted: Cell::new(false),
            rest: PhantomData,
        }
    }
}

impl<R: Sealed> Sealed for Handle<R> {
    const ONCE: bool = R::ONCE;
}

#[doc(hidden)]
impl<T, R: SyncRest<T>> Next<T> for Handle<R> {
    #[inline]
    fn run(self, task: &mut T, cx: &mut RunContext) -> Flow<Status> {
        if !cx.belongs_to(R::TASK) {
            return Err(other_context());
        }
        if self.was_attempted.get()
            && let Err(result) = prepare::<T, R>(task, cx)
        {
            return result;
        }
        R::enter(task, cx)
    }

    fn attempt(&self, task: &mut T, cx: &mut RunContext) -> Flow<Status> {
        if let Err(result) = prepare::<T, R>(task, cx) {
            return result;
        }
        self.was_attempted.set(true);
        let (attempt, opened) = at_once(AttemptGuard::begin(cx, true, false));
        match opened {
            Ok(()) => R::enter(task, attempt.cx),
            error => attempt
                .cx
                .guard(error, WORK, attempt.cx.next_action(), false),
        }
    }

    fn __undo(task: &mut T, cx: &mut RunContext, first_action: ActionId) -> bool {
        R::undo(task, cx, first_action)
    }

    fn __enter(task: &mut T, cx: &mut RunContext) -> Flow<Status> {
        R::enter(task, cx)
    }
}

/// The handle of an async layer that the chain has called, and whose only use of it is one `run`. No attempt
/// can have come before that, so its future has no state for waiting until one is undone.
pub struct Fresh<N>(pub N);

impl<N: Sealed> Sealed for Fresh<N> {
    const ONCE: bool = N::ONCE;
}

#[doc(hidden)]
impl<T: Send, N: AsyncNext<T>> AsyncNext<T> for Fresh<N> {
    const __HANDLE: Self = Self(N::__HANDLE);
    const __TASK: &'static Declaration = N::__TASK;

    #[inline]
    fn __needs_preparing(&self, cx: &RunContext) -> bool {
        !cx.belongs_to(N::__TASK)
    }

    #[inline]
    fn __prepare<'a>(
        &self,
        _: &'a mut T,
        _: &'a mut RunContext,
    ) -> impl Future<Output = Prepared> + Send + use<'a, T, N> {
        OtherContext
    }

    fn __undo<'a>(
        task: &'a mut T,
        cx: &'a mut RunContext,
        first_action: ActionId,
    ) -> BoxFuture<'a, bool> {
        N::__undo(task, cx, first_action)
    }

    fn __rerun(
        task: &T,
        cx: &mut RunContext,
        error: &Cause,
        requested: Option<Duration>,
    ) -> Option<Duration> {
        N::__rerun(task, cx, error, requested)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn __open(&self, task: &mut T, cx: &mut RunContext) -> Opened<impl Row<T> + use<T, N>> {
        self.0.__open(task, cx)
    }
}

/// Refuses a context at once. Unlike a `Ready`, it holds nothing that a layer's future would have to drop.
struct OtherContext;

impl Future for OtherContext {
    type Output = Prepared;

    #[inline]
    fn poll(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Prepared> {
        Poll::Ready(Err(Err(other_context())))
    }
}
