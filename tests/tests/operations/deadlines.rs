//! `set_deadline` beside the other limits: whichever is earliest holds, for as long as it is in force.

use std::time::Duration;

use cmdx::middleware::Timeout;
use cmdx::prelude::*;
use cmdx_tests::Flaky;
use tokio::time::{Instant, sleep, timeout};

use crate::time_limits::secs;

async fn ends(task: impl AsyncTask) -> (Status, u64) {
    let started = Instant::now();
    let status = task.execute().await.unwrap().status();
    (status, started.elapsed().as_secs())
}

#[middleware]
async fn ten_seconds<T: Send>(task: &mut T, cx: &mut RunContext, next: impl AsyncNext<T>) -> Flow {
    cx.set_deadline(cmdx::now() + secs(10));
    next.run(task, cx).await.map(drop)
}

#[tokio::test(start_paused = true)]
async fn it_outlives_the_attempt_that_first_waits() {
    #[task]
    struct Retried {
        by_layer: bool,
    }

    #[task]
    impl Retried {
        register!(middleware, ten_seconds, if: |task| task.by_layer);
        register!(retry, limit: 3, delay: Duration::ZERO);

        async fn work(&mut self, cx: &mut RunContext) -> Flow {
            if cx.retries() > 0 {
                sleep(secs(500)).await;
                return Ok(());
            }
            if !self.by_layer {
                cx.set_deadline(cmdx::now() + secs(10));
            }
            sleep(secs(1)).await;
            Err(Flaky.into())
        }
    }

    for by_layer in [true, false] {
        assert_eq!(ends(Retried { by_layer }).await, (Status::Failed, 10));
    }
}

#[tokio::test(start_paused = true)]
async fn it_cancels_a_layer_in_a_later_attempt() {
    #[task]
    struct Twice(u64);

    #[task]
    impl Twice {
        register!(middleware, ten_seconds);
        register!(middleware, async |task, cx, next| {
            next.attempt(task, cx).await?;
            task.0 = 500;
            next.run(task, cx).await.map(drop)
        });
        register!(middleware, async |task, cx, next| {
            if task.0 > 0 {
                sleep(secs(task.0)).await;
            }
            next.run(task, cx).await.map(drop)
        });

        async fn work(&mut self) -> Flow {
            sleep(secs(1)).await;
            fail!("again")
        }
    }

    assert_eq!(ends(Twice(0)).await, (Status::Failed, 10));
}

#[tokio::test(start_paused = true)]
async fn one_that_a_first_half_sets_cancels_work_and_the_layers_before_it() {
    struct Within(u64);

    #[middleware]
    impl Within {
        fn before<T: Task>(&self, _: &mut T, cx: &mut RunContext) -> Flow {
            cx.set_deadline(cmdx::now() + secs(self.0));
            Ok(())
        }
    }

    #[task]
    struct Slow {
        in_a_layer: bool,
    }

    #[task]
    impl Slow {
        register!(middleware, Within(3));
        register!(middleware, async |task, cx, next| {
            sleep(secs(60)).await;
            next.run(task, cx).await.map(drop)
        }, if: |task| task.in_a_layer);

        async fn work(&mut self) {
            sleep(secs(60)).await;
        }
    }

    #[task]
    struct Parent;

    #[task]
    impl Parent {
        register!(middleware, Within(10));

        async fn work(&mut self, cx: &mut RunContext) -> Flow {
            assert!(cx.run_async(Slow { in_a_layer: false }).await?.is_failed());
            Ok(())
        }
    }

    assert_eq!(ends(Slow { in_a_layer: false }).await, (Status::Failed, 3));
    assert_eq!(ends(Slow { in_a_layer: true }).await, (Status::Failed, 3));
    assert_eq!(ends(Parent).await, (Status::Success, 3));
}

#[tokio::test(start_paused = true)]
async fn a_tighter_timeout_inside_it_still_fires() {
    #[task]
    struct Stuck;

    #[task]
    impl Stuck {
        register!(middleware, ten_seconds);
        register!(middleware, Timeout::secs(1));
        register!(middleware, async |task, cx, next| {
            sleep(secs(500)).await;
            next.run(task, cx).await.map(drop)
        });
        async fn work(&mut self) {}
    }

    assert_eq!(ends(Stuck).await, (Status::Failed, 1));
}

#[tokio::test(start_paused = true)]
async fn a_tighter_limit_for_each_attempt_still_fires() {
    #[task]
    struct SlowAtFirst;

    #[task]
    impl SlowAtFirst {
        register!(middleware, ten_seconds);
        register!(retry, limit: 3, delay: Duration::ZERO, timeout: Duration::from_secs(1));

        async fn work(&mut self, cx: &mut RunContext) {
            if cx.retries() == 0 {
                sleep(secs(500)).await;
            }
        }
    }

    assert_eq!(ends(SlowAtFirst).await, (Status::Success, 1));
}

#[tokio::test(start_paused = true)]
async fn one_set_under_a_limit_ends_with_that() {
    #[task]
    struct Hasty {
        is_first: bool,
        needs: u64,
    }

    #[task]
    impl Hasty {
        register!(middleware, ten_seconds);
        register!(middleware, async |task, cx, next| {
            next.attempt(task, cx).await?;
            task.is_first = false;
            next.run(task, cx).await.map(drop)
        });
        register!(middleware, Timeout::secs(60));

        async fn work(&mut self, cx: &mut RunContext) {
            if self.is_first {
                cx.set_deadline(cmdx::now() + secs(1));
                sleep(secs(500)).await;
            }
            sleep(secs(self.needs)).await;
        }
    }

    let hasty = |needs| Hasty {
        is_first: true,
        needs,
    };
    assert_eq!(ends(hasty(3)).await, (Status::Success, 4));
    assert_eq!(ends(hasty(500)).await, (Status::Failed, 10));
}

#[tokio::test(start_paused = true)]
async fn that_of_a_dropped_run_does_not_reach_the_next_in_its_place() {
    #[task]
    struct Dropped(bool);

    #[task]
    impl Dropped {
        register!(middleware, ten_seconds, if: |task| task.0);
        register!(middleware, Timeout::secs(60), if: |task| task.0);

        async fn work(&mut self, cx: &mut RunContext) {
            if self.0 {
                cx.on_undo(std::future::pending::<()>());
            }
            sleep(secs(20)).await;
        }
    }

    let mut place = Box::pin(Dropped(true).execute_in(RunContext::new()));
    assert!(tokio::time::timeout(secs(1), &mut place).await.is_err());
    let mut cx = RunContext::new();
    cx.set_deadline(cmdx::now() + secs(2));
    place.set(Dropped(false).execute_in(cx));
    let started = Instant::now();
    assert_eq!(place.await.unwrap().code(), Some("timeout"));
    assert_eq!(started.elapsed().as_secs(), 2);
}

#[tokio::test(start_paused = true)]
async fn it_reaches_work_under_a_layer_that_polls_only_what_was_woken() {
    use futures_util::{StreamExt, stream::FuturesUnordered};

    #[task]
    struct Hedged;

    #[task]
    impl Hedged {
        register!(middleware, Timeout::secs(3));
        register!(middleware, async |task, cx, next| {
            let mut runs = FuturesUnordered::from_iter([next.run(task, cx)]);
            runs.next().await.unwrap().map(drop)
        });

        async fn work(&mut self) {
            sleep(secs(500)).await;
        }
    }

    assert_eq!(ends(Hedged).await, (Status::Failed, 3));
}

#[tokio::test(start_paused = true)]
async fn one_that_work_sets_reaches_it_under_such_a_layer_too() {
    use futures_util::{StreamExt, stream::FuturesUnordered};

    #[task]
    struct Hedged;

    #[task]
    impl Hedged {
        register!(middleware, async |task, cx, next| {
            let mut runs = FuturesUnordered::from_iter([next.run(task, cx)]);
            runs.next().await.unwrap().map(drop)
        });
        register!(middleware, Timeout::secs(30));

        async fn work(&mut self, cx: &mut RunContext) {
            sleep(secs(1)).await;
            cx.set_deadline(cmdx::now() + secs(2));
            sleep(secs(500)).await;
        }
    }

    assert_eq!(ends(Hedged).await, (Status::Failed, 3));
}

#[test]
fn work_does_not_start_late_just_inside_a_limit() {
    const LIMIT: Duration = Duration::from_millis(1);

    fn dawdle() -> bool {
        std::thread::sleep(2 * LIMIT);
        false
    }

    #[derive(Default)]
    struct Dawdle;

    #[middleware]
    impl Dawdle {
        fn before<T: Task>(&self, _: &mut T, _: &mut RunContext) -> Flow {
            dawdle();
            Ok(())
        }
    }

    #[middleware]
    async fn idle<T: Task + Send>(
        task: &mut T,
        cx: &mut RunContext,
        next: impl AsyncNext<T>,
    ) -> Flow {
        next.run(task, cx).await.map(drop)
    }

    macro_rules! refuses {
        ($cx:expr; $($statements:tt)*) => {{
            #[task]
            struct Subject(bool);

            #[task]
            impl Subject {
                $($statements)*
                async fn work(&mut self) {
                    self.0 = true;
                }
            }

            let outcome = pollster::block_on(Subject(false).execute_in($cx)).unwrap();
            assert_eq!((outcome.code(), outcome.task().0), (Some("timeout"), false));
        }};
    }

    let mut late = RunContext::new();
    late.set_deadline(cmdx::now());
    refuses!(late; register!(middleware, Timeout::secs(60)););
    refuses!(RunContext::new(); register!(middleware, async |task, cx, next| {
        next.run_within(task, cx, Duration::ZERO).await.map(drop)
    }););
    refuses!(RunContext::new(); register!(middleware, Timeout::new(LIMIT)); register!(middleware, Dawdle););
    refuses!(RunContext::new(); register!(middleware, Timeout::new(LIMIT)); register!(middleware, idle, if: |_| dawdle()););
}

#[tokio::test]
async fn work_does_not_start_under_a_limit_after_a_childs_missing_yield() {
    #[task]
    struct Broken;

    #[task]
    impl Broken {
        register!(middleware, |_, _, _| Ok(()));
        fn work(&mut self) {}
    }

    #[task]
    struct Subject(bool);

    #[task]
    impl Subject {
        register!(middleware, async |task, cx, next| {
            let _ = cx.run(Broken);
            next.run(task, cx).await.map(drop)
        });
        register!(middleware, Timeout::secs(60));
        async fn work(&mut self) {
            self.0 = true;
        }
    }

    let mut task = Subject(false);
    let error = task.execute_mut(RunContext::new()).await.unwrap_err();
    assert_eq!((error.kind(), task.0), (ErrorKind::MissingYield, false));
}

#[tokio::test(start_paused = true)]
async fn one_that_work_sets_outlives_the_limit_of_its_attempt() {
    #[task]
    struct Buy(u64);

    #[task]
    impl Buy {
        register!(retry, limit: 9, delay: Duration::ZERO, timeout: secs(4));
        async fn work(&mut self, cx: &mut RunContext) {
            if cx.retries() == 0 {
                cx.set_deadline(cmdx::now() + secs(self.0));
            }
            sleep(secs(500)).await;
        }
    }

    assert_eq!(ends(Buy(1)).await, (Status::Failed, 1));
    assert_eq!(ends(Buy(10)).await, (Status::Failed, 10));
}

#[tokio::test(start_paused = true)]
async fn that_of_a_dropped_run_does_not_pass_to_the_run_that_dropped_it() {
    #[task]
    struct Dropped;

    #[task]
    impl Dropped {
        register!(middleware, ten_seconds);
        register!(middleware, Timeout::secs(60));

        async fn work(&mut self) {
            sleep(secs(500)).await;
        }
    }

    #[task]
    struct Impatient {
        is_nested: bool,
    }

    #[task]
    impl Impatient {
        async fn work(&mut self, cx: &mut RunContext) {
            let ended = match self.is_nested {
                true => timeout(secs(1), cx.run_async(Dropped)).await,
                false => timeout(secs(1), Dropped.execute()).await,
            };
            assert!(ended.is_err());
            sleep(secs(30)).await;
        }
    }

    for is_nested in [true, false] {
        assert_eq!(ends(Impatient { is_nested }).await, (Status::Success, 31));
    }
}
