//! The link of an async chain for a layer in halves, which joins the row of the links inside it.

use std::marker::PhantomData;
use std::time::Duration;

use super::async_chain::{AsyncLayer, pass_on};
use super::gate::Gating;
use super::halves::Between;
use super::next::AsyncNext;
use super::row::{Ended, Opened, Row};
use super::sync_chain::{Core, Rest};
use super::traits::{After, AsyncMiddleware};
use crate::context::cancel::{AlarmSource, CancelAtDeadline, Completion};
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
    ) -> Opened<impl Row<T> + use<T, Owner, N, G, Tail, E, Fuel>> {
        let first_action = cx.next_action();
        let before = |task: &mut T, cx: &mut RunContext| {
            let after = match G::check(task, cx).map(|()| Owner::shared().before(task, cx)) {
                Ok(Ok(after)) => Ok(after),
                Ok(Err(halt)) => {
                    return Err(cx.guard(Err(halt), Entry::<Owner, N>::CHANGE, first_action, true));
                }
                Err(closed) => Err(closed),
            };
            Ok(move |task: &mut T, cx: &mut RunContext, result| {
                let Ok(after) = after else { return result };
                let after =
                    |cx: &mut RunContext, result| after.run(Owner::shared(), task, cx, result);
                cx.guard_second_half(result, after, Entry::<Owner, N>::CHANGE, first_action)
            })
        };
        let rest =
            |task: &mut T, cx: &mut RunContext| Rest::<Tail, E, Fuel>(PhantomData).__open(task, cx);
        Between::open(task, cx, before, rest)
    }
}

impl<T, R: Row<T>, A> Row<T> for Between<R, A>
where
    A: FnOnce(&mut T, &mut RunContext, Flow<Status>) -> Flow<Status> + Send,
{
    type Ended = R::Ended;

    #[inline]
    fn start<'a>(
        &self,
        task: &'a mut T,
        cx: &'a mut RunContext,
    ) -> impl Future<Output = Self::Ended> + Send + use<'a, T, R, A> {
        self.rest.start(task, cx)
    }

    #[inline]
    fn start_cancellable<'a, S: AlarmSource>(
        &self,
        cancel: CancelAtDeadline<S>,
        task: &'a mut T,
        cx: &'a mut RunContext,
    ) -> impl Future<Output = Completion> + Send + use<'a, T, R, A, S> {
        self.rest.start_cancellable(cancel, task, cx)
    }

    #[inline]
    fn guard(&self, task: &mut T, cx: &mut RunContext, ended: impl Ended) -> Flow<Status> {
        self.rest.guard(task, cx, ended)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn leave(self, task: &mut T, cx: &mut RunContext, result: Flow<Status>) -> Flow<Status> {
        self.finish(task, cx, result)
    }
}
