//! A row: the layers in halves that follow a call of `next`, up to the next real future.
//!
//! The guard and the second halves need the context back after that future ends, which only an
//! `async fn` can arrange. So the calling layer opens the row, awaits its future and closes it, and
//! the row adds no future of its own.

use crate::TimedOut;
use crate::context::cancel::{AlarmSource, CancelAtDeadline, Completion};
use crate::{Flow, RunContext, Status};

/// An open row, or the result of the run if one of the row's first halves ended it.
pub type Opened<R> = Result<R, Flow<Status>>;

/// A row whose first halves have run.
pub trait Row<T>: Send + Sized {
    /// What the row's future gives.
    type Ended: Ended;

    /// Starts the future at the end of the row.
    fn start<'a>(
        &self,
        task: &'a mut T,
        cx: &'a mut RunContext,
    ) -> impl Future<Output = Self::Ended> + Send + use<'a, Self, T>;

    /// Like [`start`](Self::start), but the future is cancelled at the run's deadline.
    fn start_cancellable<'a, A: AlarmSource>(
        &self,
        cancel: CancelAtDeadline<A>,
        task: &'a mut T,
        cx: &'a mut RunContext,
    ) -> impl Future<Output = Completion> + Send + use<'a, Self, T, A>;

    /// Passes the future's output through the guard.
    fn guard(&self, task: &mut T, cx: &mut RunContext, ended: impl Ended) -> Flow<Status>;

    /// Runs the second halves, from the inside out, on what [`guard`](Self::guard) gave.
    #[inline]
    fn leave(self, _: &mut T, _: &mut RunContext, result: Flow<Status>) -> Flow<Status> {
        result
    }

    /// Calls [`guard`](Self::guard), and then [`leave`](Self::leave).
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn close(self, task: &mut T, cx: &mut RunContext, ended: impl Ended) -> Flow<Status> {
        let result = self.guard(task, cx, ended);
        self.leave(task, cx, result)
    }
}

/// What the future of a row gives.
pub trait Ended: Send {
    /// Converts it to a `Flow`, and leaves any returned value in the context.
    fn flow(self, cx: &mut RunContext) -> Flow;
}

impl Ended for Flow {
    #[inline]
    fn flow(self, _: &mut RunContext) -> Flow {
        self
    }
}

/// The output of a future that the deadline could cancel.
impl Ended for Completion {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn flow(self, cx: &mut RunContext) -> Flow {
        cx.keep_value(self.value);
        match self.flow {
            Some(Ok(())) => Ok(()),
            stopped => {
                std::hint::cold_path();
                stopped.unwrap_or_else(|| Err(cx.timed_out()))
            }
        }
    }
}

/// The output of a future that the end of a grace period could cancel.
impl<E: Ended> Ended for Result<E, TimedOut> {
    #[inline]
    fn flow(self, cx: &mut RunContext) -> Flow {
        match self {
            Ok(ended) => ended.flow(cx),
            Err(late) => cx.cut_short(late),
        }
    }
}

/// Opens a row, awaits its future and closes it. That is what `next.run(task, cx).await` does for a
/// first attempt, but with no future of its own.
///
/// `parts:` gives the task and the context, and is evaluated anew after the wait. `future:` gives the
/// future to await in place of [`Row::start`]. `halves:` names a method whose guard, such as an entered
/// span, is held while the first and second halves run.
#[doc(hidden)]
#[macro_export]
macro_rules! __run_rest {
    (@in ; $code:expr) => { $code };
    (@in $scope:ident $(.$method:ident)+; $code:expr) => {{ let _guard = $scope$(.$method)+(); $code }};
    (
        $next:expr, parts: $parts:expr, future: |$row:ident, $task:ident, $cx:ident| $future:expr
        $(, halves: $($scope:tt)+)?
    ) => {
        'rest: {
            // The row leaves this block before it is closed, or the future would keep a drop flag.
            let ($row, ended) = {
                let ($task, $cx) = $parts;
                let $row = match $crate::__run_rest!(@in $($($scope)+)?; $next.__open($task, $cx)) {
                    $crate::__private::Ok(row) => row,
                    $crate::__private::Err(result) => break 'rest result,
                };
                let ended = $future.await;
                ($row, ended)
            };
            let ($task, $cx) = $parts;
            $crate::__run_rest!(@in $($($scope)+)?; $crate::__private::Row::close($row, $task, $cx, ended))
        }
    };
    ($next:expr, $task:expr, $cx:expr) => {
        $crate::__run_rest!($next, parts: (&mut *$task, &mut *$cx), future: |row, task, cx| {
            $crate::__private::Row::start(&row, task, cx)
        })
    };
}

pub use __run_rest as run_rest;

/// What `#[middleware]` writes in place of a lone `next.run(task, cx).await`.
#[doc(hidden)]
#[macro_export]
macro_rules! __run_next {
    ($next:ident, $task:ident, $cx:ident) => {
        'next: {
            if $next.__needs_preparing($cx)
                && let $crate::__private::Err(result) = $next.__prepare($task, $cx).await
            {
                break 'next result;
            }
            $crate::__run_rest!($next, $task, $cx)
        }
    };
}

pub use __run_next as run_next;
