//! Concurrent sync steps, on scoped threads.

use super::concurrent::{Branch, Prepared, call_all};
use super::join::{Join, require_limit};
use super::step_run::{IntoStep, StepEnd, StepRun, before_step};

use crate::ending::value::Returned;
use crate::{Flow, RunContext, SyncTask};

pub(super) fn start_sync<'a, T: IntoStep<V, Task: SyncTask> + Send + 'a, V: 'a>(
    task: T,
    branch: Branch,
) -> Flow<Prepared<'a, StepEnd>> {
    before_step::<T::Task>(&branch.cx, branch.cx.depth())?;
    Ok(Box::new(move || StepRun::new(task, branch).run()))
}

pub(super) fn run<'a, S, V>(
    cx: &mut RunContext,
    steps: impl Iterator<Item = S>,
    limit: usize,
    start: fn(S, Branch) -> Flow<Prepared<'a, StepEnd>>,
    unwrap: fn(Returned) -> Flow<V>,
) -> Flow<Vec<V>> {
    require_limit(limit)?;
    cx.take_turn_blocking();
    let (mut steps, mut join) = (steps.fuse(), Join::new(cx));
    let start = |join: &mut Join<'_, V>| join.start(&mut steps, start);
    call_all(&mut join, limit, start, |join, index, end| {
        join.record(index, end, unwrap)
    });
    let values = join.finish();
    cx.run_actions_blocking();
    values
}

impl RunContext {
    /// [`join_all_async`](Self::join_all_async) for sync steps, on at most `limit` scoped threads.
    /// [`join`](Self::join) has an example.
    ///
    /// # Errors
    /// The first failure in declared order.
    pub fn join_all<T: IntoStep<V, Task: SyncTask> + Send, V>(
        &mut self,
        tasks: impl IntoIterator<Item = T>,
        limit: usize,
    ) -> Flow<Vec<V>> {
        run(
            self,
            tasks.into_iter(),
            limit,
            start_sync::<T, V>,
            T::__give,
        )
    }
}
