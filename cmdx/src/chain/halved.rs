//! The link of an async chain for a layer in halves, and its part of a row.

use std::marker::PhantomData;
use std::time::Duration;

use super::async_chain::{AsyncLayer, pass_on};
use super::gate::Gating;
use super::halves::After;
use super::next::AsyncNext;
use super::row::{Ended, Opened, Row};
use super::sync_chain::{Core, Rest};
use super::traits::AsyncMiddleware;
use crate::context::cancel::{AlarmSource, CancelAtDeadline, Completion};
use crate::context::marks::Height;
use crate::context::phases::{ActionId, conclude, conclude_half};
use crate::ending::cause::Cause;
use crate::stack::declaration::Declared;
use crate::stack::list::{Cons, Entry, HALVES, List};
use crate::{Flow, RunContext, Status};

#[doc(hidden)]
impl<T: Send, Owner, const N: usize, G, Tail, E: Core, Fuel> AsyncNext<T>
    for Rest<Cons<Entry<Owner, N, G, HALVES>, Tail>, E, Fuel>
where
    Owner: AsyncLayer<N, T> + Declared,
    G: Gating<Owner, N, T>,
    Tail: List,
    Rest<Tail, E, Fuel>: AsyncNext<T>,
{
    pass_on!(Rest<Tail, E, Fuel>);

    #[inline]
    fn __open(
        &self,
        task: &mut T,
        cx: &mut RunContext,
        outer: ActionId,
        _: bool,
    ) -> Opened<impl Row<T> + use<T, Owner, N, G, Tail, E, Fuel>> {
        let first = G::check(task, cx).map(|()| {
            cx.marking(Height::above::<Tail, E>(), |cx| {
                Owner::shared().before(task, cx)
            })
        });
        let after = match first {
            Ok(Ok(after)) => Ok(after),
            Ok(Err(halt)) => return Err(conclude(cx, Err(halt), Entry::<Owner, N>::CHANGE, outer)),
            Err(closed) => Err(closed),
        };
        let leave = move |task: &mut T, cx: &mut RunContext, result, outer| {
            let Ok(after) = after else { return result };
            conclude_half(
                cx,
                result,
                Entry::<Owner, N>::CHANGE,
                outer,
                |cx, result| after.run(Owner::shared(), task, cx, result),
            )
        };
        let second = SecondHalf(leave, PhantomData::<fn(Tail, E)>);
        match Rest::<Tail, E, Fuel>(PhantomData).__open(task, cx, outer, false) {
            Ok(rest) => Ok(Halved { rest, second }),
            Err(result) => Err(second.run(task, cx, result, outer)),
        }
    }
}

/// The guarded `after` of the layer around `Rest<Tail, E>`.
struct SecondHalf<Leave, Tail, E>(Leave, PhantomData<fn(Tail, E)>);

impl<Leave, Tail: List, E: Core> SecondHalf<Leave, Tail, E> {
    #[inline]
    fn run<T>(
        self,
        task: &mut T,
        cx: &mut RunContext,
        result: Flow<Status>,
        outer: ActionId,
    ) -> Flow<Status>
    where
        Leave: FnOnce(&mut T, &mut RunContext, Flow<Status>, ActionId) -> Flow<Status>,
    {
        if result.is_err() {
            cx.narrow_attempt(Height::above::<Tail, E>());
        }
        self.0(task, cx, result, outer)
    }
}

/// A layer between its halves, around the rest of its row. A drop ends the inner layers first.
struct Halved<R, Leave, Tail, E> {
    rest: R,
    second: SecondHalf<Leave, Tail, E>,
}

impl<T, R: Row<T>, Leave, Tail: List, E: Core> Row<T> for Halved<R, Leave, Tail, E>
where
    Leave: FnOnce(&mut T, &mut RunContext, Flow<Status>, ActionId) -> Flow<Status> + Send,
{
    type Ended = R::Ended;

    #[inline]
    fn start<'a>(
        &self,
        task: &'a mut T,
        cx: &'a mut RunContext,
    ) -> impl Future<Output = Self::Ended> + Send + use<'a, T, R, Leave, Tail, E> {
        self.rest.start(task, cx)
    }

    #[inline]
    fn watch<'a, P: AlarmSource>(
        &self,
        watcher: CancelAtDeadline<P>,
        task: &'a mut T,
        cx: &'a mut RunContext,
    ) -> impl Future<Output = Completion> + Send + use<'a, T, R, Leave, Tail, E, P> {
        self.rest.watch(watcher, task, cx)
    }

    #[inline]
    fn close(
        self,
        task: &mut T,
        cx: &mut RunContext,
        ended: impl Ended,
        outer: ActionId,
    ) -> Flow<Status> {
        // A success has a path of its own, on which no `after` need test the result. Sent through
        // `run`, it would cost a rate limit 30 instructions more.
        match self.rest.close(task, cx, ended, outer) {
            Ok(Status::Success) => self.second.0(task, cx, Ok(Status::Success), outer),
            other => self.second.run(task, cx, other, outer),
        }
    }
}
