//! Concurrent sync steps, on scoped threads.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Mutex, PoisonError, mpsc};
use std::thread;

use super::join::{Branch, Join, before_branch, require_limit};
use super::step::{StepEnd, StepRun};
use super::tuples::Steps;
use crate::chain::traits::Blocking;
use crate::ending::value::Returned;
use crate::support::ambient::Correlator;
use crate::support::executor::Runtime;
use crate::{Flow, RunContext, Step, SyncTask};

/// A step with its context, which any thread can run.
pub(super) type Prepared<'a> = Box<dyn FnOnce() -> StepEnd + Send + 'a>;

pub(super) fn start_sync<'a, T: SyncTask + Step<V> + Send + 'a, V: 'a>(
    task: T,
    branch: Branch,
) -> Flow<Prepared<'a>> {
    before_branch::<T>(&branch)?;
    Ok(Box::new(move || StepRun::new(task, branch).run()))
}

/// Gives a function that runs code on any thread with the calling thread's runtime, correlation id
/// and span.
fn surroundings() -> impl Fn(&dyn Fn()) + Sync {
    let (runtime, id) = (Runtime::current(), Correlator::current());
    #[cfg(feature = "tracing")]
    let (span, subscriber) = (
        tracing::Span::current(),
        tracing::dispatcher::get_default(Clone::clone),
    );
    move |run| {
        #[cfg(feature = "tracing")]
        let _guards = (tracing::dispatcher::set_default(&subscriber), span.enter());
        runtime.enter(|| Correlator::scope_if(id.clone(), run));
    }
}

fn run_all<'a, S, V>(
    cx: &mut RunContext,
    steps: impl Iterator<Item = S>,
    limit: usize,
    start: fn(S, Branch) -> Flow<Prepared<'a>>,
    unwrap: fn(Returned) -> Flow<V>,
) -> Flow<Vec<V>> {
    require_limit(limit)?;
    cx.take_turn_blocking();
    let (mut steps, mut join, mut panic) = (steps.fuse(), Join::new(cx), None);
    let (to_do, queue) = mpsc::channel::<(usize, Prepared<'a>)>();
    let ((done, ends), queue, within) = (mpsc::channel(), Mutex::new(queue), surroundings());
    let work = || {
        let next = || queue.lock().unwrap_or_else(PoisonError::into_inner).recv();
        while let Ok((index, step)) = next() {
            let _ = done.send((index, catch_unwind(AssertUnwindSafe(step))));
        }
    };
    thread::scope(|scope| {
        // The sender moves into this closure, so that the threads also end if the iterator panics.
        let to_do = to_do;
        let (mut running, mut threads) = (0, 0);
        loop {
            while running < limit && !join.has_failed() && panic.is_none() {
                let prepared = steps
                    .next()
                    .and_then(|step| join.prepare(|branch| start(step, branch)));
                let Some(prepared) = prepared else { break };
                let _ = to_do.send(prepared);
                running += 1;
                if running > threads {
                    threads += 1;
                    scope.spawn(|| within(&work));
                }
            }
            match (running > 0).then(|| ends.recv()) {
                Some(Ok((index, Ok(end)))) => join.record(index, end, unwrap),
                Some(Ok((_, Err(payload)))) => panic = panic.take().or(Some(payload)),
                _ => break,
            }
            running -= 1;
        }
    });
    if let Some(payload) = panic {
        resume_unwind(payload);
    }
    let values = join.finish();
    cx.run_actions_blocking();
    values
}

impl RunContext {
    /// [`join_async`](Self::join_async) for sync steps, each on a scoped thread.
    ///
    /// ```
    /// use cmdx::prelude::*;
    ///
    /// #[task]
    /// struct Square(u32);
    ///
    /// #[task]
    /// impl Square {
    ///     fn work(&mut self) -> Flow<u32> { Ok(self.0 * self.0) }
    /// }
    ///
    /// let mut cx = RunContext::new();
    /// assert_eq!(cx.join((Square(2), Square(3))).unwrap(), (4, 9));
    /// assert_eq!(cx.join_all((1..4).map(Square), 2).unwrap(), [1, 4, 9]);
    /// ```
    ///
    /// # Errors
    /// The first failure in declared order, once all have ended.
    pub fn join<'a, V>(&mut self, steps: impl Steps<'a, V, Blocking>) -> Flow<V> {
        let (starts, gather) = steps.__split();
        gather(run_all(
            self,
            starts.into_iter(),
            usize::MAX,
            |start, branch| start(branch),
            Ok,
        )?)
    }

    /// [`join_all_async`](Self::join_all_async) for sync steps, on at most `limit` scoped threads.
    /// [`join`](Self::join) has an example.
    ///
    /// # Errors
    /// The first failure in declared order.
    pub fn join_all<T: SyncTask + Step<V> + Send, V>(
        &mut self,
        tasks: impl IntoIterator<Item = T>,
        limit: usize,
    ) -> Flow<Vec<V>> {
        run_all(
            self,
            tasks.into_iter(),
            limit,
            start_sync::<T, V>,
            T::__value,
        )
    }
}
