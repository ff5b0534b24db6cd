//! A row: the layers in halves that follow a call of `next`, up to the next real future.
//!
//! The guard and the second halves need `cx` back after that future ends, which only an `async fn`
//! can arrange. So the calling layer opens the row, awaits it and closes it, and adds no future.

use crate::context::cancel::{AlarmSource, CancelAtDeadline, Completion};
use crate::context::deadline::TimedOut;
use crate::context::phases::ActionId;
use crate::{Flow, RunContext, Status};

/// A row, or the result if one of its first halves ended the run.
pub type Opened<R> = Result<R, Flow<Status>>;

/// A row whose first halves have run.
pub trait Row<T>: Send + Sized {
    /// What its future gives.
    type Ended: Ended;

    /// The future at its end, with no guard around it.
    fn start<'a>(
        &self,
        task: &'a mut T,
        cx: &'a mut RunContext,
    ) -> impl Future<Output = Self::Ended> + Send + use<'a, Self, T>;

    /// [`start`](Self::start), under a watcher. If the future is `work`, that needs no other.
    fn watch<'a, P: AlarmSource>(
        &self,
        watcher: CancelAtDeadline<P>,
        task: &'a mut T,
        cx: &'a mut RunContext,
    ) -> impl Future<Output = Completion> + Send + use<'a, Self, T, P>;

    /// Guards what that future gave, and runs the second halves.
    fn close(
        self,
        task: &mut T,
        cx: &mut RunContext,
        ended: impl Ended,
        mark: ActionId,
    ) -> Flow<Status>;
}

/// What the future of a row gives.
pub trait Ended: Send {
    /// The same as a `Flow`, with any value left in the context.
    fn flow(self, cx: &mut RunContext) -> Flow;
}

impl Ended for Flow {
    #[inline(always)]
    fn flow(self, _: &mut RunContext) -> Flow {
        self
    }
}

/// Under a watcher.
impl Ended for Completion {
    #[inline(always)]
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

/// Under a cutoff.
impl<E: Ended> Ended for Result<E, TimedOut> {
    #[inline(always)]
    fn flow(self, cx: &mut RunContext) -> Flow {
        match self {
            Ok(ended) => ended.flow(cx),
            Err(late) => cx.cut_short(late),
        }
    }
}

/// `next.run(task, cx).await` for a first attempt, written in place as `#[middleware]` does.
///
/// `future:` gives the row's future in place of [`Row::start`], and `halves:` is a method whose guard
/// is held over the code before and after it. `in_time:` is as for `__open`.
macro_rules! run_rest {
    (@in ; $code:expr) => { $code };
    (@in $scope:ident $(.$method:ident)+; $code:expr) => {{ let _guard = $scope$(.$method)+(); $code }};
    ($next:expr, $task:expr, $cx:expr) => {
        $crate::chain::row::run_rest!($next, $task, $cx, future: |row| $crate::chain::row::Row::start(&row, $task, $cx))
    };
    ($next:expr, $task:expr, $cx:expr, $(in_time: $is_in_time:expr,)? future: |$row:ident| $future:expr $(, halves: $($scope:tt)+)?) => {
        'rest: {
            let mark = $crate::context::phases::mark($cx);
            // The row leaves this block before it is closed, or the future would keep a drop flag.
            let ($row, ended) = {
                let $row = match $crate::chain::row::run_rest!(@in $($($scope)+)?; $next.__open($task, $cx, mark, false $(|| $is_in_time)?)) {
                    Ok(row) => row,
                    Err(result) => break 'rest result,
                };
                let ended = $future.await;
                ($row, ended)
            };
            $crate::chain::row::run_rest!(@in $($($scope)+)?; $crate::chain::row::Row::close($row, $task, $cx, ended, mark))
        }
    };
}

pub(crate) use run_rest;
