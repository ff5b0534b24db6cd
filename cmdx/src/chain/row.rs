//! A row: the layers in halves that follow a call of `next`, up to the next real future.
//!
//! The guard and the second halves need the context back after that future ends, which only an
//! `async fn` can arrange. So the calling layer opens the row, awaits its future and closes it, and
//! the row adds no future of its own.

use crate::context::cancel::{AlarmSource, CancelAtDeadline, Completion};
use crate::context::deadline::TimedOut;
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

    /// [`leave`](Self::leave) for a success, which then passes through a whole row with no test.
    /// As a function of its own, it tells the optimizer that only the halves can reach the task.
    #[inline]
    fn leave_with_success(self, task: &mut T, cx: &mut RunContext) -> Flow<Status> {
        self.leave(task, cx, Ok(Status::Success))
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

/// Does what `next.run(task, cx).await` does for a first attempt, with no future of its own.
/// `#[middleware]` writes the same code in a user's layer.
///
/// `future:` gives the future to await in place of [`Row::start`]. `halves:` names a method whose
/// guard, such as an entered span, is held while the first and second halves run.
macro_rules! run_rest {
    (@in ; $code:expr) => { $code };
    (@in $scope:ident $(.$method:ident)+; $code:expr) => {{ let _guard = $scope$(.$method)+(); $code }};
    ($next:expr, $task:expr, $cx:expr) => {
        $crate::chain::row::run_rest!($next, $task, $cx, future: |row| $crate::chain::row::Row::start(&row, $task, $cx))
    };
    ($next:expr, $task:expr, $cx:expr, future: |$row:ident| $future:expr $(, halves: $($scope:tt)+)?) => {
        'rest: {
            // The row leaves this block before it is closed, or the future would keep a drop flag.
            let ($row, ended) = {
                let $row = match $crate::chain::row::run_rest!(@in $($($scope)+)?; $next.__open($task, $cx)) {
                    Ok(row) => row,
                    Err(result) => break 'rest result,
                };
                let ended = $future.await;
                ($row, ended)
            };
            $crate::chain::row::run_rest!(@in $($($scope)+)?; $crate::chain::row::Row::close($row, $task, $cx, ended))
        }
    };
}

pub(crate) use run_rest;
