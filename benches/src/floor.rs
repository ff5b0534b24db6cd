//! Ten layers that await, written by hand, to show the least that cmdx's form of them can cost.
//!
//! They keep only these rules of a run, and have no ids, metadata or value:
//!
//! - Each layer is lent the task and a context, and is checked for having called the next.
//! - A layer that answers an error takes back the actions that were filed inside it, and no others.
//! - Actions run at the end, or when the future is dropped.
//! - A run that has passed its deadline does not succeed.
//!
//! Nothing here registers an action or sets a deadline, so those are only looked for.

use std::hint::black_box;
use std::ops::Range;
use std::time::Instant;

use bench_layers::{Error, Job};
use cmdx::Status;

use crate::{Case, Pause, block_on};

/// Why `work` or a layer stopped early.
enum Halt {
    Literal(&'static (Status, &'static str)),
    Raised(Box<Error>),
}

type Flow<V = ()> = Result<V, Halt>;

#[derive(Default)]
struct Context {
    status: Option<Status>,
    reason: Option<&'static &'static str>,
    deadline: Option<Box<Instant>>,
    /// How many actions have been filed.
    filed: u32,
}

impl Drop for Context {
    #[inline(always)]
    fn drop(&mut self) {
        if self.filed != 0 {
            run_actions(0..self.filed);
        }
    }
}

#[cold]
#[inline(never)]
fn run_actions(range: Range<u32>) {
    assert!(black_box(range).is_empty(), "the floor registers no action");
}

/// What a layer wraps. The layer itself checks what that returns, so the check adds no future.
trait Rest {
    fn start(job: &mut Job, cx: &mut Context) -> impl Future<Output = Flow>;

    fn conclude(cx: &mut Context, flow: Flow) -> Flow<Status>;
}

struct Work<const YIELDS: bool>;

impl<const YIELDS: bool> Rest for Work<YIELDS> {
    #[inline]
    async fn start(job: &mut Job, _: &mut Context) -> Flow {
        Pause(YIELDS).await;
        match black_box(job.amount) {
            0 => return Err(Halt::Literal(&(Status::Failed, "refused"))),
            1 => return Err(Halt::Literal(&(Status::Skipped, "not needed"))),
            _ => job.enter(1000),
        }
        Ok(())
    }

    #[inline]
    fn conclude(cx: &mut Context, flow: Flow) -> Flow<Status> {
        let status = match flow {
            Ok(())
                if cx
                    .deadline
                    .as_ref()
                    .is_some_and(|at| Instant::now() >= **at) =>
            {
                Status::Failed
            }
            Ok(()) => Status::Success,
            Err(Halt::Literal((status, reason))) => {
                cx.reason = Some(reason);
                *status
            }
            Err(raised) => return Err(raised),
        };
        Ok(*cx.status.insert(status))
    }
}

struct Layer<const N: u64, R>(R);

impl<const N: u64, R: Rest> Rest for Layer<N, R> {
    #[inline]
    async fn start(job: &mut Job, cx: &mut Context) -> Flow {
        job.enter(N);
        let mark = cx.filed;
        let flow = R::start(job, cx).await;
        let status = R::conclude(cx, flow).inspect_err(|_| run_actions(mark..cx.filed))?;
        job.leave(N, status == Status::Success);
        Ok(())
    }

    #[inline]
    fn conclude(cx: &mut Context, flow: Flow) -> Flow<Status> {
        flow?;
        cx.status.ok_or_else(never_yielded)
    }
}

#[cold]
fn never_yielded() -> Halt {
    Halt::Raised(Box::new("a layer never yielded".into()))
}

macro_rules! layers {
    ($work:ty;) => { $work };
    ($work:ty; $layer:literal $($rest:literal)*) => { Layer<$layer, layers!($work; $($rest)*)> };
}

type Chain<const YIELDS: bool> = layers!(Work<YIELDS>; 0 1 2 3 4 5 6 7 8 9);

#[expect(clippy::manual_async_fn, reason = "it would copy the job once more")]
fn run<const YIELDS: bool>(
    mut job: Job,
) -> impl Future<Output = Result<(Job, Status), Box<Error>>> {
    async move {
        let mut cx = Context::default();
        let flow = Chain::<YIELDS>::start(&mut job, &mut cx).await;
        match Chain::<YIELDS>::conclude(&mut cx, flow) {
            Ok(status) | Err(Halt::Literal(&(status, _))) => Ok((job, status)),
            Err(Halt::Raised(error)) => Err(error),
        }
    }
}

fn tally<const YIELDS: bool>(amount: u64) -> (u64, bool) {
    block_on(run::<YIELDS>(Job::new(amount))).map_or((0, false), |(job, status)| {
        (job.tally, status == Status::Success)
    })
}

/// The floor, ready and with a yield.
pub fn cases() -> Vec<Case> {
    vec![
        Case::new("cmdx/ready/10/floor", tally::<false>),
        Case::new("cmdx/yield/10/floor", tally::<true>),
    ]
}
