//! Concurrent steps: what the sync and async joins share, and the async join.

use std::mem;

use super::concurrent::{Branch, Branches, poll_all};
use super::step_run::{IntoStep, StepEnd, StepRun, before_step};

use crate::ending::report::history::KEPT;
use crate::ending::value::Returned;
use crate::run::task::drive_lent;
use crate::{AsyncTask, Flow, Halt, Report, RunContext};
use futures_util::future::BoxFuture;

/// One join. It must outlive its steps, because its drop gives their reports to the parent.
pub(super) struct Join<'a, V> {
    branches: Branches<'a>,
    /// The steps' reports with their indexes, as far as the parent's report has room for them.
    reports: Vec<(usize, Report)>,
    values: Vec<Option<V>>,
    first_failure: Option<(usize, Halt)>,
}

impl<'a, V> Join<'a, V> {
    pub(super) fn new(parent: &'a mut RunContext) -> Self {
        Self {
            branches: Branches::new(parent),
            reports: Vec::new(),
            values: Vec::new(),
            first_failure: None,
        }
    }

    /// Starts the next of the `steps` and gives its index, unless a step has failed.
    pub(super) fn start<S, R>(
        &mut self,
        steps: &mut impl Iterator<Item = S>,
        start: fn(S, Branch) -> Flow<R>,
    ) -> Option<(usize, R)> {
        let step = self.first_failure.is_none().then(|| steps.next())??;
        let branch = self.branches.next();
        let index = branch.index;
        self.values.push(None);
        start(step, branch)
            .map(|started| (index, started))
            .map_err(|halt| self.fail(index, halt))
            .ok()
    }

    pub(super) fn record(&mut self, index: usize, end: StepEnd, unwrap: fn(Returned) -> Flow<V>) {
        if index < KEPT || end.report.is_failed() {
            self.reports.push((index, end.report));
        }
        match end.value.and_then(unwrap) {
            Ok(value) => self.values[index] = Some(value),
            Err(halt) => self.fail(index, halt),
        }
    }

    fn fail(&mut self, index: usize, halt: Halt) {
        self.branches.parent.notice_fatal(&halt);
        if self
            .first_failure
            .as_ref()
            .is_none_or(|(first, _)| index < *first)
        {
            self.first_failure = Some((index, halt));
        }
    }

    pub(super) fn finish(mut self) -> Flow<Vec<V>> {
        match self.first_failure.take() {
            Some((_, halt)) => Err(halt),
            None => Ok(mem::take(&mut self.values).into_iter().flatten().collect()),
        }
    }
}

impl<V> Drop for Join<'_, V> {
    fn drop(&mut self) {
        self.reports.sort_unstable_by_key(|(index, _)| *index);
        for (_, report) in self.reports.drain(..) {
            self.branches.parent.add_step(report);
        }
    }
}

pub(super) fn require_limit(limit: usize) -> Flow {
    if limit == 0 {
        return Err("a join's limit must be above zero".into());
    }
    Ok(())
}

/// Starts an async step. The future is boxed, so that the join's own does not grow with the task's.
pub(super) fn start_async<'a, T: IntoStep<V, Task: AsyncTask> + Send + 'a, V: 'a>(
    task: T,
    branch: Branch,
) -> Flow<BoxFuture<'a, StepEnd>> {
    before_step::<T::Task>(&branch.cx, branch.cx.depth())?;
    let mut step = StepRun::new(task, branch);
    Ok(Box::pin(async move {
        let (task, cx) = step.parts();
        let result = drive_lent(task, cx).await;
        step.finish(result)
    }))
}

pub(super) async fn run<'a, S, V>(
    cx: &mut RunContext,
    steps: impl Iterator<Item = S>,
    limit: usize,
    start: fn(S, Branch) -> Flow<BoxFuture<'a, StepEnd>>,
    unwrap: fn(Returned) -> Flow<V>,
) -> Flow<Vec<V>> {
    require_limit(limit)?;
    let mut steps = steps.fuse();
    let _cancel_guard = cx.take_turn().await;
    let values = {
        let mut join = Join::new(cx);
        let start = |join: &mut Join<'_, V>| join.start(&mut steps, start);
        poll_all(&mut join, limit, start, |join, index, end| {
            join.record(index, end, unwrap)
        })
        .await;
        join.finish()
    };
    if cx.has_actions() {
        cx.run_actions().await;
    }
    values
}

impl RunContext {
    /// [`join_async`](Self::join_async) for any number of steps of one type, at most `limit` at
    /// once. It takes them from the iterator as there is room, and gives their values in order.
    ///
    /// # Errors
    /// The first failure in declared order. After a failure no further step starts, and those
    /// that are running finish.
    pub fn join_all_async<'a, T: IntoStep<V, Task: AsyncTask> + Send + 'a, V: Send + 'a>(
        &'a mut self,
        tasks: impl IntoIterator<Item = T, IntoIter: Send + 'a>,
        limit: usize,
    ) -> BoxFuture<'a, Flow<Vec<V>>> {
        Box::pin(run(
            self,
            tasks.into_iter(),
            limit,
            start_async::<T, V>,
            T::__give,
        ))
    }
}
