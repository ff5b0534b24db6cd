//! The layers as cmdx middleware.

use cmdx::prelude::*;

use crate::Job;

/// A task with a job.
pub trait HasJob {
    /// The job.
    fn job(&mut self) -> &mut Job;
}

/// Layer `N`.
#[derive(Default)]
pub struct Layer<const N: u64>;

#[middleware(also_sync)]
impl<const N: u64> Layer<N> {
    async fn call_async<T: Task + Send + HasJob>(
        &self,
        task: &mut T,
        cx: &mut RunContext,
        next: impl AsyncNext<T>,
    ) -> Flow {
        task.job().enter(N);
        let status = next.run(task, cx).await?;
        task.job().leave(N, status == Status::Success);
        Ok(())
    }
}

/// A layer that does nothing.
#[middleware(also_sync)]
pub async fn Pass<T: Task + Send>(
    task: &mut T,
    cx: &mut RunContext,
    next: impl AsyncNext<T>,
) -> Flow {
    next.run(task, cx).await?;
    Ok(())
}

/// A layer with a type of its own, to remove or to name as a neighbour.
#[middleware(also_sync)]
pub async fn Extra<T: Task + Send + HasJob>(
    task: &mut T,
    cx: &mut RunContext,
    next: impl AsyncNext<T>,
) -> Flow {
    task.job().enter(99);
    let status = next.run(task, cx).await?;
    task.job().leave(99, status == Status::Success);
    Ok(())
}

/// Layer `N`, in two halves.
#[derive(Default)]
pub struct Halved<const N: u64>;

#[middleware]
impl<const N: u64> Halved<N> {
    fn before<T: Task + HasJob>(&self, task: &mut T, _: &mut RunContext) -> Flow {
        task.job().enter(N);
        Ok(())
    }

    fn after<T: Task + HasJob>(
        &self,
        task: &mut T,
        _: &mut RunContext,
        result: Flow<Status>,
    ) -> Flow {
        task.job().leave(N, result? == Status::Success);
        Ok(())
    }
}
