//! A row: the layers in halves that follow a call of `next`, up to the next real future.
//!
//! The guard and the second halves need `cx` back after that future ends, which only an `async fn`
//! can arrange. So the calling layer opens the row, awaits it and closes it, and adds no future.

use crate::context::phases::Mark;
use crate::{Flow, RunContext, Status};

/// A row, or the result if one of its first halves ended the run.
pub type Opened<R> = Result<R, Flow<Status>>;

/// A row whose first halves have run.
pub trait Row<T>: Send + Sized {
    /// The future at its end, with no guard around it.
    fn start<'a>(
        &self,
        task: &'a mut T,
        cx: &'a mut RunContext,
    ) -> impl Future<Output = Flow> + Send + use<'a, Self, T>;

    /// Guards what that future gave, and runs the second halves.
    fn close(self, task: &mut T, cx: &mut RunContext, flow: Flow, mark: Mark) -> Flow<Status>;
}

/// `next.run(task, cx).await` for a first attempt, written in place as `#[middleware]` does.
///
/// `future:` is a closure that wraps the future, `then:` turns what that gives into a `Flow`, and `halves:` is a
/// method that wraps the code before and after it.
macro_rules! run_rest {
    (@map $value:expr) => { $value };
    (@map $value:expr, $name:ident $mapped:expr) => {{ let $name = $value; $mapped }};
    (@in ; $code:expr) => { $code };
    (@in $scope:ident $(.$method:ident)+; $code:expr) => { $scope$(.$method)+(|| $code) };
    (
        $next:expr, $task:expr, $cx:expr
        $(, future: $wrap:expr)?
        $(, then: |$output:ident| $flow:expr)?
        $(, halves: $scope:ident $(.$method:ident)+)?
    ) => {
        'rest: {
            let mark = $crate::context::phases::mark($cx);
            let row = match run_rest!(@in $($scope $(.$method)+)?; $next.__open($task, $cx, mark)) {
                Ok(row) => row,
                Err(result) => break 'rest result,
            };
            let output = ($(($wrap))?($crate::chain::row::Row::start(&row, $task, $cx))).await;
            let flow = run_rest!(@map output $(, $output $flow)?);
            run_rest!(@in $($scope $(.$method)+)?; $crate::chain::row::Row::close(row, $task, $cx, flow, mark))
        }
    };
}

pub(crate) use run_rest;
