//! Actions that take too long under a `Timeout`.

use cmdx::middleware::Timeout;
use cmdx::prelude::*;
use cmdx_tests::{Flaky, Log, drop_after};
use tokio::time::{Instant, sleep};

use crate::time_limits::secs;

fn slow(log: &Log, mark: &'static str, seconds: u64) -> impl Future<Output = ()> + use<> {
    let log = log.clone();
    async move {
        sleep(secs(seconds)).await;
        log.push(mark);
    }
}

/// Its second undo, which runs first, takes an hour.
#[task]
struct Charge(&'static str);

#[task]
impl Charge {
    register!(retry, on: [Flaky], limit: 1, delay: secs(0));

    async fn work(&mut self, cx: &mut RunContext, log: Log) -> Flow {
        cx.on_undo(slow(&log, "next", 1));
        cx.on_undo(slow(&log, "hung", 3600));
        match self.0 {
            "timeout" | "drop" => std::future::pending().await,
            "retry" => Err(Flaky.into()),
            _ => fail!(),
        }
    }
}

#[task]
struct Order(&'static str, Option<Timeout>);

#[task]
impl Order {
    register!(middleware, Timeout, with: |task| task.1.unwrap(), if: |task| task.1.is_some());

    async fn work(&mut self, cx: &mut RunContext, log: Log) -> Flow {
        match self.0 {
            "commit" => {
                cx.on_commit(slow(&log, "hung", 3600));
                cx.on_commit(slow(&log, "next", 1));
                Ok(())
            }
            "join" => cx.join_all_async([Charge(self.0)], 2).await.map(drop),
            _ => cx.step_async(Charge(self.0)).await,
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_hung_action_goes_on_in_the_background_and_the_next_one_runs() {
    let plain = Timeout::secs(2);
    for (timeout, longest_wait) in [(plain, 303), (plain.grace(secs(5)), 7)] {
        for end in ["step", "join", "retry", "timeout", "commit", "drop"] {
            let (log, started) = (Log::default(), Instant::now());
            let run = Order(end, Some(timeout)).execute_in(crate::context(&log));
            if end == "drop" {
                assert!(drop_after(1, run).await.is_none());
            } else {
                let outcome = run.await.unwrap();
                assert!(!outcome.unfinished().is_empty(), "{end}");
                assert!(
                    started.elapsed() <= secs(longest_wait),
                    "{end}: {:?}",
                    started.elapsed()
                );
            }
            sleep(secs(4000)).await;
            assert_eq!(log.take(), "next hung", "{end} under {timeout:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn with_no_timeout_actions_are_awaited_however_long_they_take() {
    let log = Log::default();
    let outcome = Order("step", None).execute_in(crate::context(&log)).await;
    assert!(outcome.unwrap().unfinished().is_empty());
    assert_eq!(log.take(), "hung next");
}
