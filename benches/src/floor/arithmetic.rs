//! The floors of ten arithmetic layers on an async task.

use std::hint::black_box;

use bench_layers::Job;
use cmdx::Status;

use super::{Context, Ended, Flow, Halt, Watched, prepare, rare_path};
use crate::{Case, Pause, block_on};

async fn work<const YIELDS: bool>(job: &mut Job, _: &mut Context) -> Flow {
    Pause(YIELDS).await;
    match black_box(job.amount) {
        0 => return Err(Halt::Literal(&(Status::Failed, "refused"))),
        1 => return Err(Halt::Literal(&(Status::Skipped, "not needed"))),
        _ => job.enter(1000),
    }
    Ok(())
}

macro_rules! halves {
    ($($in:literal)*; $($out:literal)*) => {
        #[inline]
        fn enter_all(job: &mut Job) {
            $(job.enter($in);)*
        }

        #[inline]
        fn leave_all(job: &mut Job, succeeded: bool) {
            $(job.leave($out, succeeded);)*
        }
    };
}

// Not loops: ten layers of a real stack are ten pieces of code.
halves!(0 1 2 3 4 5 6 7 8 9; 9 8 7 6 5 4 3 2 1 0);

/// One block of code before `work`, and one after it.
fn in_halves<const YIELDS: bool>(
    mut job: Job,
    mut cx: Context,
) -> impl Future<Output = Ended<Job>> {
    async move {
        enter_all(&mut job);
        if cx.is_late() {
            rare_path();
        }
        let future = work::<YIELDS>(&mut job, &mut cx);
        let flow = Watched { future }.await;
        let flow = cx.settle(flow);
        if let Ok(status) = flow {
            leave_all(&mut job, status == Status::Success);
        }
        cx.end(job, flow)
    }
}

/// What a layer that awaits wraps. The layer itself checks what that returns.
trait Rest {
    fn start(job: &mut Job, cx: &mut Context) -> impl Future<Output = Flow>;

    fn conclude(cx: &mut Context, flow: Flow) -> Flow<Status>;
}

struct Work<const YIELDS: bool>;

impl<const YIELDS: bool> Rest for Work<YIELDS> {
    #[inline]
    fn start(job: &mut Job, cx: &mut Context) -> impl Future<Output = Flow> {
        work::<YIELDS>(job, cx)
    }

    #[inline]
    fn conclude(cx: &mut Context, flow: Flow) -> Flow<Status> {
        cx.settle(flow)
    }
}

struct Layer<const N: u64, R>(R);

impl<const N: u64, R: Rest> Rest for Layer<N, R> {
    #[inline]
    async fn start(job: &mut Job, cx: &mut Context) -> Flow {
        job.enter(N);
        let flow = R::start(job, cx).await;
        let status = R::conclude(cx, flow)?;
        job.leave(N, status == Status::Success);
        Ok(())
    }

    #[inline]
    fn conclude(cx: &mut Context, flow: Flow) -> Flow<Status> {
        cx.guard(flow)
    }
}

macro_rules! layers {
    ($work:ty;) => { $work };
    ($work:ty; $layer:literal $($rest:literal)*) => { Layer<$layer, layers!($work; $($rest)*)> };
}

fn awaiting<const YIELDS: bool>(mut job: Job, mut cx: Context) -> impl Future<Output = Ended<Job>> {
    type Chain<const YIELDS: bool> = layers!(Work<YIELDS>; 0 1 2 3 4 5 6 7 8 9);
    async move {
        let future = Chain::<YIELDS>::start(&mut job, &mut cx);
        let flow = Watched { future }.await;
        let flow = cx.guard(flow);
        cx.end(job, flow)
    }
}

macro_rules! case {
    ($name:literal, $run:expr) => {
        Case::new($name, |amount| {
            let ended = block_on($run(Job::new(amount), Context::default()));
            ended.map_or((0, false), |outcome| {
                (outcome.task.tally, outcome.status == Status::Success)
            })
        })
    };
}

/// Every floor.
pub fn cases() -> Vec<Case> {
    prepare();
    vec![
        case!("halves/ready/10/floor", in_halves::<false>),
        case!("halves/yield/10/floor", in_halves::<true>),
        case!("cmdx/ready/10/floor", awaiting::<false>),
        case!("cmdx/yield/10/floor", awaiting::<true>),
    ]
}
