use std::future::pending;
use std::time::Duration;

use cmdx::TimedOut;
use cmdx::middleware::{InvalidSetting, Timeout};
use cmdx::prelude::*;
use cmdx_tests::{Flaky, mark, trace};
use tokio::time::{Instant, sleep};

const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

#[task]
struct Hang(Option<Duration>);

#[task]
impl Hang {
    register!(middleware, Timeout, with: |task| Timeout::new(task.0));
    register!(on_failed, async || {
        sleep(secs(100)).await;
        mark("on_failed");
    });

    async fn work(&mut self) {
        pending().await
    }

    async fn rollback(&mut self) {
        sleep(secs(100)).await;
        mark("rollback");
    }
}

#[tokio::test(start_paused = true)]
async fn cancels_work_and_lets_the_clean_up_finish() {
    let started = Instant::now();
    let outcome = Hang(Some(secs(5))).execute().await.unwrap();
    assert_eq!(outcome.reason(), Some("Task timed out after 5 seconds"));
    assert!(outcome.rolled_back() && outcome.cause().unwrap().is::<TimedOut>());
    assert_eq!(trace(), "rollback on_failed");
    assert_eq!(started.elapsed().as_secs(), 205);
}

#[tokio::test(start_paused = true)]
async fn no_limit_is_three_seconds_and_zero_is_an_error() {
    let outcome = Hang(None).execute().await.unwrap();
    assert_eq!(outcome.reason(), Some("Task timed out after 3 seconds"));
    let error = Hang(Some(Duration::ZERO)).execute().await.unwrap_err();
    assert!(error.downcast_ref::<InvalidSetting>().is_some());
    assert_eq!(
        error.to_string(),
        "Hang: middleware `Timeout` raised: its limit must be above zero"
    );
}

#[tokio::test(start_paused = true)]
async fn cancels_a_layer_or_callback_that_is_pending_before_work() {
    #[task]
    struct Stuck(bool);

    #[task]
    impl Stuck {
        register!(middleware, Timeout);
        register!(middleware, async |_, _, _| pending().await, if: |task| task.0);
        register!(before_execution, async || pending::<()>().await);
        async fn work(&mut self) {
            mark("work");
        }
    }

    for in_layer in [true, false] {
        let outcome = Stuck(in_layer).execute().await.unwrap();
        assert_eq!(outcome.metadata()["code"], "timeout");
    }
    assert_eq!(trace(), "");
}

#[tokio::test(start_paused = true)]
async fn the_tightest_nested_deadline_wins_and_the_child_cleans_up() {
    #[task]
    struct Parent(u64);

    #[task]
    impl Parent {
        register!(middleware, Timeout, with: |task| Timeout::secs(task.0));
        async fn work(&mut self, cx: &mut RunContext) -> Flow {
            throw!(cx.run_async(Hang(Some(secs(10)))).await?);
            Ok(())
        }
    }

    for (parent, winner) in [(2, 2), (1000, 10)] {
        let outcome = Parent(parent).execute().await.unwrap();
        assert_eq!(
            outcome.reason().unwrap(),
            format!("Task timed out after {winner} seconds")
        );
        assert_eq!(trace(), "rollback on_failed");
    }
}

#[tokio::test(start_paused = true)]
async fn retry_delays_stop_at_the_deadline() {
    #[task]
    struct Retrying;

    #[task]
    impl Retrying {
        register!(middleware, const { Timeout::secs(5) });
        register!(retry, limit: 100, delay: secs(2));
        async fn work(&mut self) -> Flow {
            Err(Flaky.into())
        }
    }

    let started = Instant::now();
    let outcome = Retrying.execute().await.unwrap();
    assert_eq!((outcome.retries(), started.elapsed().as_secs()), (2, 4));
    assert_eq!(outcome.metadata()["code"], "timeout");
}

#[test]
fn a_sync_run_can_poll_and_fails_if_it_ends_late() {
    #[task]
    struct Slow(bool);

    #[task]
    impl Slow {
        register!(middleware, Timeout::millis(200));
        fn work(&mut self, cx: &mut RunContext) -> Flow {
            std::thread::sleep(Duration::from_millis(210));
            if self.0 {
                cx.check_deadline()?;
            }
            mark("end");
            Ok(())
        }
    }

    for (polls, marks) in [(true, ""), (false, "end")] {
        let outcome = Slow(polls).execute().unwrap();
        assert_eq!(outcome.reason(), Some("Task timed out after 0.2 seconds"));
        assert_eq!(trace(), marks);
    }
}
