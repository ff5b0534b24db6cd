//! The two paths of an async chain at a gate: through the gated layer, or on to a later one.

use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::FutureExt;

use super::row::{Ended, Row};
use crate::context::cancel::{AlarmSource, CancelAtDeadline, Completion};
use crate::{Flow, RunContext, Status};

pin_project_lite::pin_project! {
    /// The row, the future or the output of a gated entry if its gate is open, and otherwise that
    /// of a later entry.
    #[project = EitherPinned]
    pub enum Either<A, B> {
        This { #[pin] it: A },
        Later { #[pin] it: B },
    }
}

impl<T, A: Row<T>, B: Row<T>> Row<T> for Either<A, B> {
    type Ended = Either<A::Ended, B::Ended>;

    #[inline]
    fn start<'a>(
        &self,
        task: &'a mut T,
        cx: &'a mut RunContext,
    ) -> impl Future<Output = Self::Ended> + Send + use<'a, T, A, B> {
        match self {
            Self::This { it } => Either::This {
                it: it.start(task, cx),
            },
            Self::Later { it } => Either::Later {
                it: it.start(task, cx),
            },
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
            Self::This { it } => it.start_cancellable(cancel, task, cx).left_future(),
            Self::Later { it } => it.start_cancellable(cancel, task, cx).right_future(),
        }
    }

    #[inline]
    fn guard(&self, task: &mut T, cx: &mut RunContext, ended: impl Ended) -> Flow<Status> {
        let flow = ended.flow(cx);
        match self {
            Self::This { it } => it.guard(task, cx, flow),
            Self::Later { it } => it.guard(task, cx, flow),
        }
    }

    #[inline]
    fn leave(self, task: &mut T, cx: &mut RunContext, result: Flow<Status>) -> Flow<Status> {
        match self {
            Self::This { it } => it.leave(task, cx, result),
            Self::Later { it } => it.leave(task, cx, result),
        }
    }
}

impl<A: Future, B: Future> Future for Either<A, B> {
    type Output = Either<A::Output, B::Output>;

    #[inline]
    fn poll(self: Pin<&mut Self>, waker: &mut Context<'_>) -> Poll<Self::Output> {
        match self.project() {
            EitherPinned::This { it } => it.poll(waker).map(|it| Either::This { it }),
            EitherPinned::Later { it } => it.poll(waker).map(|it| Either::Later { it }),
        }
    }
}

impl<A: Ended, B: Ended> Ended for Either<A, B> {
    #[inline]
    fn flow(self, cx: &mut RunContext) -> Flow {
        match self {
            Self::This { it } => it.flow(cx),
            Self::Later { it } => it.flow(cx),
        }
    }
}
