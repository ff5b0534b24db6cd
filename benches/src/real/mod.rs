//! The built-ins and the everyday calls on tokio, each beside what a user would write without cmdx.

mod in_cmdx;
mod peers;

use std::hint::black_box;
use std::io;
use std::task::Poll;
use std::time::Duration;

const LIMIT: Duration = Duration::from_secs(5);
const HOUR: Duration = Duration::from_secs(3600);
const QUOTA: u32 = 1_000_000_000;

/// One thing to measure, on a runtime of its own.
#[derive(Clone, Copy)]
pub struct Batch {
    /// Such as `timeout/cmdx`.
    pub name: &'static str,
    /// Makes this many runs, and gives the sum of their results.
    pub run: fn(u64) -> u64,
}

/// Every case.
pub fn batches() -> Vec<Batch> {
    [in_cmdx::batches(), peers::batches()].concat()
}

/// `name => { set-up } |n| run`, where the run may await.
macro_rules! on_tokio {
    ($($name:literal => { $($setup:tt)* } |$n:ident| $run:expr;)*) => {
        vec![$($crate::real::Batch {
            name: $name,
            run: |runs| {
                let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build();
                $($setup)*
                runtime.expect("a runtime").block_on(async {
                    let mut sum = 0;
                    for $n in 0..runs {
                        sum += std::hint::black_box($run);
                    }
                    sum
                })
            },
        }),*]
    };
}

use on_tokio;

/// The business's own answer.
#[derive(Debug, thiserror::Error)]
#[error("out of stock")]
struct OutOfStock;

/// What every case awaits. It is pending once, as any real call is.
async fn call(n: u64) -> io::Result<u64> {
    let mut has_waited = false;
    let wait = std::future::poll_fn(|waker| {
        if std::mem::replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        waker.waker().wake_by_ref();
        Poll::Pending
    });
    wait.await;
    Ok(black_box(n) + 1)
}
