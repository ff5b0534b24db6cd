//! The cases that the benchmarks measure. `docs/performance.md` has the method and the figures.

// For the 30 plain `async fn`s. cmdx's own tests hold it to the default.
#![recursion_limit = "512"]

mod floor;
mod in_cmdx;
mod peers;
pub mod real;

use std::fmt;
use std::hint::black_box;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};

pub use in_cmdx::sizes;

/// The stack depths that every contender is measured at. `gated` is ten layers, two with a gate.
pub const DEPTHS: [&str; 6] = ["0", "1", "5", "10", "30", "gated"];

/// An amount that opens every gate and succeeds.
pub const LARGE: u64 = 5000;

/// One thing to measure.
#[derive(Clone)]
pub struct Case {
    /// Such as `cmdx/sync/10`.
    pub name: String,
    /// Runs one job of this amount, and gives its tally and whether it succeeded.
    pub run: fn(u64) -> (u64, bool),
    /// The amount to measure it with.
    pub amount: u64,
}

impl Case {
    fn new(name: impl Into<String>, run: fn(u64) -> (u64, bool)) -> Self {
        Self {
            name: name.into(),
            run,
            amount: LARGE,
        }
    }

    /// Runs it once, out of the optimizer's sight.
    #[inline]
    pub fn once(&self) {
        black_box((self.run)(black_box(self.amount)));
    }
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

/// Every case. `empty` measures the harness itself.
pub fn cases() -> Vec<Case> {
    let empty = Case::new("empty", |amount| (amount, true));
    [
        vec![empty],
        in_cmdx::cases(),
        peers::cases(),
        floor::cases(),
    ]
    .concat()
}

/// A warm-up, and then the two numbers of runs whose difference is measured.
pub const RUNS: [u64; 3] = [10, 1000, 2000];

/// A case's name, and a function that runs it so many times.
pub type Named = (String, Box<dyn Fn(u64)>);

/// All [`cases`], and then all [real](real::batches) ones.
pub fn batches() -> Vec<Named> {
    let small = cases().into_iter().map(|case| -> Named {
        (
            case.name.clone(),
            Box::new(move |runs| (0..runs).for_each(|_| case.once())),
        )
    });
    let real = real::batches().into_iter().map(|batch| -> Named {
        (
            batch.name.to_owned(),
            Box::new(move |runs| _ = black_box((batch.run)(runs))),
        )
    });
    small.chain(real).collect()
}

/// Calls `$each!(depth: layers…)` for each depth.
macro_rules! for_each_depth {
    ($each:ident) => {
        [
            $each!("0":),
            $each!("1": 0),
            $each!("5": 0 1 2 3 4),
            $each!("10": 0 1 2 3 4 5 6 7 8 9),
            $each!("30": 0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 25 26 27 28 29),
            $each!("gated": 0 1 2 3 104 if 5 6 7 8 109 if),
        ]
    };
}

use for_each_depth;

/// Polls a future as an executor would: through a pointer that the optimizer cannot follow.
#[inline]
fn block_on<F: Future>(future: F) -> F::Output {
    let (mut future, mut waker) = (pin!(future), Context::from_waker(Waker::noop()));
    loop {
        if let Poll::Ready(output) = black_box(future.as_mut()).poll(&mut waker) {
            return output;
        }
    }
}

/// Pending once if it holds `true`.
struct Pause(bool);

impl Future for Pause {
    type Output = ();

    #[inline]
    fn poll(mut self: Pin<&mut Self>, waker: &mut Context<'_>) -> Poll<()> {
        if !black_box(std::mem::take(&mut self.0)) {
            return Poll::Ready(());
        }
        waker.waker().wake_by_ref();
        Poll::Pending
    }
}
