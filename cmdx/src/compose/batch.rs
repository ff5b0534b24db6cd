//! Batches: concurrent nested runs, of which any may fail.

use super::concurrent::{Branch, Branches, Prepared, call_all, poll_all};
use crate::run::rollback::Kept;
use crate::run::task::drive_lent;
use crate::{AsyncTask, Error, Outcome, RunContext, SyncTask};
use futures_util::future::BoxFuture;

type Ended<T> = Result<Outcome<T>, Error>;

/// One batch, with the results so far by index.
struct Batch<'a, T> {
    branches: Branches<'a>,
    results: Vec<Option<Ended<T>>>,
}

impl<'a, T> Batch<'a, T> {
    fn new(parent: &'a mut RunContext) -> Self {
        Self {
            branches: Branches::new(parent),
            results: Vec::new(),
        }
    }

    fn next(&mut self) -> Branch {
        self.results.push(None);
        self.branches.next()
    }

    fn record(&mut self, index: usize, result: Ended<T>) {
        if let Err(error) = &result {
            self.branches.parent.inherit_fatal(error);
        }
        self.results[index] = Some(result);
    }

    fn finish(self) -> Vec<Ended<T>> {
        self.results.into_iter().flatten().collect()
    }
}

impl RunContext {
    /// Runs async tasks concurrently, at most `limit` at once, and gives every result in order. A
    /// failure stops nothing. A `limit` of zero counts as one.
    ///
    /// They share what the steps of a [join](Self::join_async) share, and so cannot use an open
    /// transaction. But they are [nested runs](Self::run) and not steps: a task's `rollback` is no
    /// undo action. One that fails is undone by itself, and the others' actions pass to this run.
    ///
    /// ```
    /// use cmdx::prelude::*;
    ///
    /// #[task]
    /// struct Invite(#[input(present)] &'static str);
    ///
    /// #[task]
    /// impl Invite {
    ///     async fn work(&mut self) {}
    /// }
    ///
    /// let mut cx = RunContext::new();
    /// let results = pollster::block_on(cx.run_all_async(["ada", "", "grace"].map(Invite), 8));
    /// let sent = results.iter().map(|result| result.as_ref().is_ok_and(|outcome| outcome.is_success()));
    /// assert_eq!(Vec::from_iter(sent), [true, false, true]);
    /// ```
    pub fn run_all_async<'a, T: AsyncTask + 'a>(
        &'a mut self,
        tasks: impl IntoIterator<Item = T, IntoIter: Send + 'a>,
        limit: usize,
    ) -> BoxFuture<'a, Vec<Result<Outcome<T>, Error>>> {
        let mut tasks = tasks.into_iter().fuse();
        Box::pin(async move {
            let _cancel_guard = self.take_turn().await;
            let mut batch = Batch::new(self);
            let start = |batch: &mut Batch<'_, T>| {
                let (task, branch) = (tasks.next()?, batch.next());
                Some((branch.index, start_async(task, branch)))
            };
            poll_all(&mut batch, limit.max(1), start, Batch::record).await;
            batch.finish()
        })
    }

    /// [`run_all_async`](Self::run_all_async) for sync tasks, on at most `limit` scoped threads.
    pub fn run_all<T: SyncTask + Send>(
        &mut self,
        tasks: impl IntoIterator<Item = T>,
        limit: usize,
    ) -> Vec<Result<Outcome<T>, Error>> {
        self.take_turn_blocking();
        let (mut tasks, mut batch) = (tasks.into_iter().fuse(), Batch::new(self));
        let start = |batch: &mut Batch<'_, T>| {
            let (task, branch) = (tasks.next()?, batch.next());
            Some((branch.index, start_sync(task, branch)))
        };
        call_all(&mut batch, limit.max(1), start, Batch::record);
        batch.finish()
    }
}

fn start_async<'a, T: AsyncTask + 'a>(task: T, branch: Branch) -> BoxFuture<'a, Ended<T>> {
    Box::pin(async move {
        let mut kept = Kept::new(task, branch);
        let (task, cx) = kept.parts();
        cx.check_depth(cx.depth(), T::DECLARATION)?;
        drive_lent(task, cx).await?;
        let (task, mut branch) = kept.into_parts();
        Ok(branch.cx.take_outcome(task))
    })
}

fn start_sync<'a, T: SyncTask + Send + 'a>(
    mut task: T,
    mut branch: Branch,
) -> Prepared<'a, Ended<T>> {
    Box::new(move || {
        let cx = &mut branch.cx;
        cx.check_depth(cx.depth(), T::DECLARATION)?;
        task.__drive(cx)?;
        Ok(cx.take_outcome(task))
    })
}
