//! The floors of the cases on tokio.

use std::pin::Pin;

use cmdx::Status;
use tokio::time::{Instant, timeout_at};

use super::{Context, Ended, Flow, Halt, Watched, prepare, rare_path};
use crate::real::{Batch, LIMIT, call, on_tokio};

async fn work(n: &mut u64, _: &mut Context) -> Flow {
    *n = call(*n).await.map_err(raised)?;
    Ok(())
}

#[cold]
fn raised(error: impl Into<bench_layers::Error>) -> Halt {
    Halt::Raised(Box::new(error.into()))
}

macro_rules! run {
    ($n:ident, $cx:ident, $work:expr) => {
        async move {
            if $cx.is_late() {
                rare_path();
            }
            let flow = Watched { future: $work }.await;
            let flow = $cx.settle(flow);
            $cx.end($n, flow)
        }
    };
}

fn bare(mut n: u64, mut cx: Context) -> impl Future<Output = Ended<u64>> {
    run!(n, cx, work(&mut n, &mut cx))
}

/// Off tokio it would need another timer, so it has to ask where it is.
fn timed(mut n: u64, mut cx: Context) -> impl Future<Output = Ended<u64>> {
    async move {
        let at = *cx.deadline.insert(Instant::now() + LIMIT);
        if Instant::now() >= at || tokio::runtime::Handle::try_current().is_err() {
            rare_path();
        }
        let future = work(&mut n, &mut cx);
        let in_time = timeout_at(at, Watched { future }).await;
        let flow = in_time.unwrap_or_else(|late| Err(raised(late)));
        let flow = cx.settle(flow);
        cx.end(n, flow)
    }
}

/// `run_async` gives a box, so that a task can run itself.
#[inline(always)]
fn nested(mut n: u64, parent: &mut Context) -> Pin<Box<dyn Future<Output = Ended<u64>> + Send>> {
    let mut cx = parent.child();
    Box::pin(run!(n, cx, work(&mut n, &mut cx)))
}

async fn run_three(n: &mut u64, cx: &mut Context) -> Flow {
    for _ in 0..3 {
        let child = nested(*n, cx).await.map_err(Halt::Raised)?;
        if child.status == Status::Failed {
            return Err(raised("a child failed"));
        }
        *n = child.task;
    }
    Ok(())
}

fn parent(mut n: u64, mut cx: Context) -> impl Future<Output = Ended<u64>> {
    run!(n, cx, run_three(&mut n, &mut cx))
}

macro_rules! field {
    ($run:ident($n:ident)) => {
        $run($n, Context::default()).await.expect("an outcome").task
    };
}

/// Every floor.
pub fn batches() -> Vec<Batch> {
    on_tokio! {
        "bare/floor" => { prepare(); } |n| field!(bare(n));
        "timeout/floor" => { prepare(); } |n| field!(timed(n));
        "nested/floor" => { prepare(); } |n| field!(parent(n));
    }
}
