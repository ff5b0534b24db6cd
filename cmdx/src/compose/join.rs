//! Concurrent steps: what the sync and async joins share, and the async join.

use std::mem;
use std::sync::{Arc, Mutex, PoisonError};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use super::step::{StepContext, StepEnd, StepRun, before_step};
use super::tuples::Steps;
use crate::chain::traits::Awaiting;
use crate::context::actions::ChildActions;
use crate::ending::report::history::KEPT;
use crate::ending::value::Returned;
use crate::run::task::drive_lent;
use crate::support::executor::BoxFuture;
use crate::{AsyncTask, Flow, Halt, Report, RunContext, Step};

/// The actions that the steps have left, each with its step's index.
type LeftActions = Arc<Mutex<Vec<(usize, ChildActions)>>>;

/// The context of one concurrent step. When it is dropped, the step's actions go to the join.
pub struct Branch {
    index: usize,
    cx: RunContext,
    children: LeftActions,
}

impl StepContext for Branch {
    fn context(&mut self) -> &mut RunContext {
        &mut self.cx
    }
}

impl Drop for Branch {
    fn drop(&mut self) {
        if let Some(actions) = self.cx.leave_branch() {
            let mut all = self.children.lock().unwrap_or_else(PoisonError::into_inner);
            all.push((self.index, actions));
        }
    }
}

/// One join. It must outlive its branches, because its drop gives their actions and reports to the
/// parent.
pub(super) struct Join<'a, V> {
    parent: &'a mut RunContext,
    children: LeftActions,
    /// The steps' reports with their indexes, as far as the parent's report has room for them.
    reports: Vec<(usize, Report)>,
    values: Vec<Option<V>>,
    first_failure: Option<(usize, Halt)>,
}

impl<'a, V> Join<'a, V> {
    pub(super) fn new(parent: &'a mut RunContext) -> Self {
        Self {
            parent,
            children: LeftActions::default(),
            reports: Vec::new(),
            values: Vec::new(),
            first_failure: None,
        }
    }

    pub(super) fn has_failed(&self) -> bool {
        self.first_failure.is_some()
    }

    /// Makes the context of the next step, and gives the step's index with what `start` returns.
    pub(super) fn prepare<R>(
        &mut self,
        start: impl FnOnce(Branch) -> Flow<R>,
    ) -> Option<(usize, R)> {
        let (index, children) = (self.values.len(), Arc::clone(&self.children));
        self.values.push(None);
        let branch = Branch {
            index,
            cx: self.parent.branch(),
            children,
        };
        start(branch)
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
        self.parent.notice_fatal(&halt);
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
        let mut children =
            mem::take(&mut *self.children.lock().unwrap_or_else(PoisonError::into_inner));
        children.sort_unstable_by_key(|(index, _)| *index);
        children
            .into_iter()
            .for_each(|(_, actions)| self.parent.adopt_actions(actions));
        self.reports.sort_unstable_by_key(|(index, _)| *index);
        for (_, report) in self.reports.drain(..) {
            self.parent.add_step(report);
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
pub(super) fn start_async<'a, T: AsyncTask + Step<V> + 'a, V: 'a>(
    task: T,
    branch: Branch,
) -> Flow<BoxFuture<'a, StepEnd>> {
    before_step::<T>(&branch.cx)?;
    let mut step = StepRun::new(task, branch);
    Ok(Box::pin(async move {
        let (task, cx) = step.parts();
        let result = drive_lent(task, cx).await;
        step.finish(result)
    }))
}

pub(super) fn before_branch<T: crate::Task>(branch: &Branch) -> Flow {
    before_step::<T>(&branch.cx)
}

async fn run_all<'a, S, V>(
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
        let mut running = FuturesUnordered::new();
        loop {
            while running.len() < limit && !join.has_failed() {
                let prepared = steps
                    .next()
                    .and_then(|step| join.prepare(|branch| start(step, branch)));
                let Some((index, step)) = prepared else { break };
                running.push(async move { (index, step.await) });
            }
            let Some((index, end)) = running.next().await else {
                break;
            };
            join.record(index, end, unwrap);
        }
        join.finish()
    };
    if cx.has_actions() {
        cx.run_actions().await;
    }
    values
}

impl RunContext {
    /// Runs a tuple of up to 12 async [steps](Self::step) concurrently, and gives their values.
    ///
    /// It spawns nothing. The steps share the ids, the deadline and the typed values, which they
    /// can read and hide but not change. They cannot use an open transaction. Their actions and
    /// reports join the parent's in declared order.
    ///
    /// ```
    /// use cmdx::prelude::*;
    ///
    /// #[task]
    /// struct Length<'a>(&'a str);
    ///
    /// #[task]
    /// impl Length<'_> {
    ///     async fn work(&mut self) -> Flow<usize> { Ok(self.0.len()) }
    /// }
    ///
    /// #[task]
    /// struct Total(Vec<String>);
    ///
    /// #[task]
    /// impl Total {
    ///     async fn work(&mut self, cx: &mut RunContext) -> Flow<usize> {
    ///         let one = cx.step_async(Length("a")).await?;
    ///         let (two, three) = cx.join_async((Length("bb"), Length("ccc"))).await?;
    ///         let rest = cx.join_all_async(self.0.iter().map(|word| Length(word)), 8).await?;
    ///         Ok(one + two + three + rest.iter().sum::<usize>())
    ///     }
    /// }
    ///
    /// let outcome = pollster::block_on(Total(vec!["dddd".into()]).execute())?;
    /// assert_eq!((outcome.value(), outcome.steps().len()), (Some(&10), 4));
    /// # Ok::<(), cmdx::Error>(())
    /// ```
    ///
    /// # Errors
    /// The first failure in declared order, once all have ended.
    pub fn join_async<'a, V: 'a>(
        &'a mut self,
        steps: impl Steps<'a, V, Awaiting> + 'a,
    ) -> BoxFuture<'a, Flow<V>> {
        let (starts, gather) = steps.__split();
        Box::pin(async move {
            let all = run_all(
                self,
                starts.into_iter(),
                usize::MAX,
                |start, branch| start(branch),
                Ok,
            );
            gather(all.await?)
        })
    }

    /// [`join_async`](Self::join_async) for any number of steps of one type, at most `limit` at
    /// once. It takes them from the iterator as there is room, and gives their values in order.
    ///
    /// # Errors
    /// The first failure in declared order. After a failure no further step starts, and those
    /// that are running finish.
    pub fn join_all_async<'a, T: AsyncTask + Step<V> + 'a, V: Send + 'a>(
        &'a mut self,
        tasks: impl IntoIterator<Item = T, IntoIter: Send + 'a>,
        limit: usize,
    ) -> BoxFuture<'a, Flow<Vec<V>>> {
        Box::pin(run_all(
            self,
            tasks.into_iter(),
            limit,
            start_async::<T, V>,
            T::__value,
        ))
    }
}
