//! The least that the API's shape costs: an `async fn work` that borrows its task and a context,
//! inside a future that owns both and hands them back. No rule of a run is kept.

use std::hint::black_box;
use std::pin::Pin;

use cmdx::{Flow, RunContext};

use super::{Batch, LIMIT, call, on_tokio};

struct Plain(u64);

type Ended = Flow<(Plain, RunContext)>;

async fn work(task: &mut Plain, cx: &mut RunContext) -> Flow {
    black_box(cx);
    task.0 = call(task.0).await?;
    Ok(())
}

async fn execute(mut task: Plain) -> Ended {
    let mut cx = RunContext::new();
    work(&mut task, &mut cx).await?;
    Ok((task, cx))
}

/// `run_async` gives a box, so that a task can run itself.
fn nested(task: Plain) -> Pin<Box<dyn Future<Output = Ended> + Send>> {
    black_box(Box::pin(execute(task)))
}

async fn parent(mut task: Plain) -> Ended {
    let mut cx = RunContext::new();
    black_box(&mut cx);
    for _ in 0..3 {
        task.0 = nested(Plain(task.0)).await?.0.0;
    }
    Ok((task, cx))
}

/// `work` may not start late, and may not succeed late.
async fn timed(task: Plain) -> Ended {
    let deadline = tokio::time::Instant::now() + LIMIT;
    let check = || {
        (tokio::time::Instant::now() < deadline)
            .then_some(())
            .ok_or("late")
    };
    check()?;
    let ended = tokio::time::timeout_at(deadline, execute(task)).await?;
    check()?;
    ended
}

macro_rules! field {
    ($run:expr) => {
        $run.await.expect("an outcome").0.0
    };
}

pub fn batches() -> Vec<Batch> {
    on_tokio! {
        "bare/floor" => {} |n| field!(execute(Plain(n)));
        "timeout/floor" => {} |n| field!(timed(Plain(n)));
        "nested/floor" => {} |n| field!(parent(Plain(n)));
    }
}
