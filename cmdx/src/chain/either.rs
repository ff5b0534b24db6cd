//! The two paths of an async chain at a gate: through the gated layer, or on to a later one.

use futures_util::FutureExt;
use futures_util::future::Either::{self, Left, Right};

use super::row::{Ended, Row};
use crate::context::cancel::{AlarmSource, CancelAtDeadline, Completion};
use crate::{Flow, RunContext, Status};

/// The row of a gated entry if its gate is open, and otherwise that of a later entry.
impl<T, A: Row<T>, B: Row<T>> Row<T> for Either<A, B> {
    type Ended = Either<A::Ended, B::Ended>;

    #[inline]
    fn start<'a>(
        &self,
        task: &'a mut T,
        cx: &'a mut RunContext,
    ) -> impl Future<Output = Self::Ended> + Send + use<'a, T, A, B> {
        match self {
            Left(row) => Left(row.start(task, cx).map(Left)),
            Right(row) => Right(row.start(task, cx).map(Right)),
        }
    }

    #[inline]
    fn start_cancellable<'a, S: AlarmSource>(
        &self,
        cancel: CancelAtDeadline<S>,
        task: &'a mut T,
        cx: &'a mut RunContext,
    ) -> impl Future<Output = Completion> + Send + use<'a, T, A, B, S> {
        match self {
            Left(row) => Left(row.start_cancellable(cancel, task, cx)),
            Right(row) => Right(row.start_cancellable(cancel, task, cx)),
        }
    }

    #[inline]
    fn guard(&self, task: &mut T, cx: &mut RunContext, ended: impl Ended) -> Flow<Status> {
        let flow = ended.flow(cx);
        match self {
            Left(row) => row.guard(task, cx, flow),
            Right(row) => row.guard(task, cx, flow),
        }
    }

    #[inline]
    fn leave(self, task: &mut T, cx: &mut RunContext, result: Flow<Status>) -> Flow<Status> {
        match self {
            Left(row) => row.leave(task, cx, result),
            Right(row) => row.leave(task, cx, result),
        }
    }
}

impl<A: Ended, B: Ended> Ended for Either<A, B> {
    #[inline]
    fn flow(self, cx: &mut RunContext) -> Flow {
        match self {
            Left(ended) => ended.flow(cx),
            Right(ended) => ended.flow(cx),
        }
    }
}
