//! Hand-written calls, a static tower stack and a boxed chain.

use std::hint::black_box;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bench_layers::{End, Error, Job, Reply, boxed, by_hand, in_tower};
use tower_service::Service;

use crate::{Case, Pause, block_on, for_each_depth};

#[inline]
fn work(job: &mut Job) -> Result<End, Error> {
    match black_box(job.amount) {
        0 => return Ok(End::Failed(&"refused")),
        1 => return Ok(End::Skipped(&"not needed")),
        _ => job.enter(1000),
    }
    Ok(End::Success)
}

struct Work<const YIELDS: bool>;

struct Working(Job, Pause);

impl<const YIELDS: bool> Service<Job> for Work<YIELDS> {
    type Response = (Job, End);
    type Error = Error;
    type Future = Working;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, job: Job) -> Working {
        Working(job, Pause(YIELDS))
    }
}

impl<const YIELDS: bool> by_hand::Rest for Work<YIELDS> {
    async fn run(self, job: &mut Job) -> Result<End, Error> {
        Pause(YIELDS).await;
        work(job)
    }
}

#[inline]
fn await_all(layers: impl by_hand::Rest, amount: u64) -> (u64, bool) {
    let mut job = Job::new(amount);
    result(block_on(layers.run(&mut job)).map(|end| (job, end)))
}

impl Future for Working {
    type Output = Reply;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, waker: &mut Context<'_>) -> Poll<Reply> {
        ready!(Pin::new(&mut self.1).poll(waker));
        let mut job = self.0;
        Poll::Ready(work(&mut job).map(|end| (job, end)))
    }
}

#[inline]
fn result(reply: Reply) -> (u64, bool) {
    reply.map_or((0, false), |(job, end)| {
        (job.tally, matches!(end, End::Success))
    })
}

#[inline]
fn call(
    mut service: impl Service<Job, Response = (Job, End), Error = Error>,
    amount: u64,
) -> (u64, bool) {
    let is_ready = service.poll_ready(&mut Context::from_waker(std::task::Waker::noop()));
    assert!(matches!(is_ready, Poll::Ready(Ok(()))));
    result(block_on(service.call(Job::new(amount))))
}

#[inline]
fn chain<const YIELDS: bool>(layers: &[&dyn boxed::Middleware], amount: u64) -> (u64, bool) {
    let work = |job| Box::pin(Working(job, Pause(YIELDS))) as _;
    // Such a chain is put together at run time.
    result(block_on(
        black_box(boxed::Next { layers, work }).run(Job::new(amount)),
    ))
}

macro_rules! functions {
    () => { work };
    ($layer:literal $($rest:literal)*) => { |job: &mut Job| by_hand::layer::<$layer>(job, functions!($($rest)*)) };
}

macro_rules! services {
    ($work:expr;) => { $work };
    ($work:expr; $layer:literal $($rest:literal)*) => { in_tower::Layer::<$layer, { bench_layers::is_gated($layer) as usize }, _>(services!($work; $($rest)*)) };
}

macro_rules! async_functions {
    ($work:expr;) => { $work };
    ($work:expr; $layer:literal $($rest:literal)*) => { by_hand::Around::<$layer, _>(async_functions!($work; $($rest)*)) };
}

macro_rules! contenders {
    ($depth:literal: $($layer:literal $(if)?)*) => {{
        const LAYERS: &[&dyn boxed::Middleware] = &[$(&boxed::Layer::<$layer>),*];
        [
            Case::new(concat!("hand/sync/", $depth), |amount| {
                let (mut job, run) = (Job::new(amount), functions!($($layer)*));
                result(run(&mut job).map(|end| (job, end)))
            }),
            Case::new(concat!("hand/ready/", $depth), |amount| await_all(async_functions!(Work::<false>; $($layer)*), amount)),
            Case::new(concat!("hand/yield/", $depth), |amount| await_all(async_functions!(Work::<true>; $($layer)*), amount)),
            Case::new(concat!("tower/ready/", $depth), |amount| call(services!(Work::<false>; $($layer)*), amount)),
            Case::new(concat!("tower/yield/", $depth), |amount| call(services!(Work::<true>; $($layer)*), amount)),
            Case::new(concat!("boxed/ready/", $depth), |amount| chain::<false>(LAYERS, amount)),
            Case::new(concat!("boxed/yield/", $depth), |amount| chain::<true>(LAYERS, amount)),
        ]
    }};
}

pub fn cases() -> Vec<Case> {
    for_each_depth!(contenders).concat()
}
