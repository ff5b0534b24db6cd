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
use crate::context::phases::{Mark, conclude, conclude_half, mark};
use crate::context::watch::{Post, Seen, Watcher};
use crate::ending::cause::Cause;
use crate::stack::declaration::Declared;
use crate::stack::list::{Cons, Entry, HALVES};
use crate::{Flow, RunContext, Status};

#[doc(hidden)]
impl<T: Send, Owner, const N: usize, G, Tail, E: Core, Fuel> AsyncNext<T>
    for Rest<Cons<Entry<Owner, N, G, HALVES>, Tail>, E, Fuel>
where
    Owner: AsyncLayer<N, T> + Declared,
    G: Gating<Owner, N, T>,
    Rest<Tail, E, Fuel>: AsyncNext<T>,
{
    pass_on!(Rest<Tail, E, Fuel>);

    #[inline]
    fn __open(
        &self,
        task: &mut T,
        cx: &mut RunContext,
        outer: Mark,
        _: bool,
    ) -> Opened<impl Row<T> + use<T, Owner, N, G, Tail, E, Fuel>> {
        let after = match G::check(task, cx).map(|()| Owner::shared().before(task, cx)) {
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
        let mark = mark(cx);
        match Rest::<Tail, E, Fuel>(PhantomData).__open(task, cx, mark, false) {
            Ok(rest) => Ok(Halved { rest, mark, leave }),
            Err(result) => Err(leave(task, cx, result, outer)),
        }
    }
}

/// A layer between its halves, around the rest of its row. A drop ends the inner layers first.
struct Halved<R, Leave> {
    rest: R,
    mark: Mark,
    leave: Leave,
}

impl<T, R: Row<T>, Leave> Row<T> for Halved<R, Leave>
where
    Leave: FnOnce(&mut T, &mut RunContext, Flow<Status>, Mark) -> Flow<Status> + Send,
{
    type Ended = R::Ended;

    #[inline]
    fn start<'a>(
        &self,
        task: &'a mut T,
        cx: &'a mut RunContext,
    ) -> impl Future<Output = Self::Ended> + Send + use<'a, T, R, Leave> {
        self.rest.start(task, cx)
    }

    #[inline]
    fn watch<'a, P: Post>(
        &self,
        watcher: Watcher<P>,
        task: &'a mut T,
        cx: &'a mut RunContext,
    ) -> impl Future<Output = Seen> + Send + use<'a, T, R, Leave, P> {
        self.rest.watch(watcher, task, cx)
    }

    #[inline]
    fn close(
        self,
        task: &mut T,
        cx: &mut RunContext,
        ended: impl Ended,
        outer: Mark,
    ) -> Flow<Status> {
        let result = self.rest.close(task, cx, ended, self.mark);
        (self.leave)(task, cx, result, outer)
    }
}
