//! Deadlines, grace and the retry options that are about time.

use std::future::pending;
use std::time::Duration;

use cmdx::TimedOut;
use cmdx::middleware::Timeout;
use cmdx::prelude::*;
use cmdx_tests::{Flaky, Log, mark, trace};
use tokio::time::{Instant, sleep};

use crate::context;

pub(crate) const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

async fn timed<T: AsyncTask>(task: T, cx: RunContext) -> (Result<Report, cmdx::Error>, u64) {
    let started = Instant::now();
    (
        task.execute_in(cx).await.map(Outcome::into_report),
        started.elapsed().as_secs(),
    )
}

#[tokio::test(start_paused = true)]
async fn a_deadline_cancels_wherever_it_is_set() {
    #[task]
    struct Late(&'static str, &'static str);

    #[task]
    impl Late {
        register!(middleware, async |task, cx, next| {
            task.visit("layer", cx).await;
            next.run(task, cx).await.map(drop)
        });
        register!(before_execution, async |task, cx| task
            .visit("callback", cx)
            .await);

        async fn work(&mut self, cx: &mut RunContext) {
            self.visit("work", cx).await;
        }

        async fn visit(&self, place: &str, cx: &mut RunContext) {
            if self.0 == place {
                cx.set_deadline(cmdx::now() + secs(1));
            }
            if self.1 == place {
                pending().await
            }
        }
    }

    let places = ["caller", "layer", "callback", "work"];
    for (index, set_in) in places.into_iter().enumerate() {
        for hangs_in in &places[index.max(1)..] {
            let mut cx = RunContext::new();
            if set_in == "caller" {
                cx.set_deadline(cmdx::now() + secs(1));
            }
            let (report, took) = timed(Late(set_in, hangs_in), cx).await;
            assert_eq!(
                (report.unwrap().code(), took),
                (Some("timeout"), 1),
                "{set_in} {hangs_in}"
            );
        }
    }
}

#[tokio::test]
async fn a_timeout_cancels_work_that_always_spends_its_budget() {
    #[task]
    struct Busy;

    #[task]
    impl Busy {
        register!(middleware, Timeout::millis(20));
        async fn work(&mut self) {
            loop {
                tokio::task::consume_budget().await;
            }
        }
    }

    assert_eq!(Busy.execute().await.unwrap().code(), Some("timeout"));
}

#[tokio::test(start_paused = true)]
async fn a_timeout_ends_a_parent_that_awaits_only_nested_runs() {
    #[task]
    struct Poll;

    #[task]
    impl Poll {
        async fn work(&mut self) {
            sleep(Duration::from_millis(400)).await;
        }
    }

    #[task]
    struct Parent(u8);

    #[task]
    impl Parent {
        register!(middleware, Timeout::secs(1));
        async fn work(&mut self, cx: &mut RunContext) {
            for _ in 0..100 {
                mark("poll");
                match self.0 {
                    0 => drop(cx.run_async(Poll).await),
                    1 => drop(cx.step_async(Poll).await),
                    _ => drop(cx.join_async((Poll, Poll)).await),
                }
            }
        }
    }

    for way in 0..3 {
        let (report, took) = timed(Parent(way), RunContext::new()).await;
        assert_eq!((report.unwrap().code(), took), (Some("timeout"), 1));
        assert_eq!(trace(), "poll poll poll poll");
    }
}

#[task]
struct Stuck(&'static str, bool);

#[task]
impl Stuck {
    register!(middleware, Timeout::secs(5).grace(secs(2)), unless: |task| task.1);
    register!(middleware, async |task, cx, next| {
        next.run(task, cx).await?;
        task.hang_in("layer").await;
        Ok(())
    });
    register!(on_failed, async |task| task.hang_in("callback").await);

    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        match self.0 {
            "child" => return cx.step_async(Stuck("rollback", true)).await,
            "undo" => cx.on_undo(pending::<()>()),
            _ => {}
        }
        pending().await
    }

    async fn rollback(&mut self) {
        self.hang_in("rollback").await;
    }

    async fn hang_in(&self, place: &str) {
        if self.0 == place {
            pending().await
        }
    }
}

#[tokio::test(start_paused = true)]
async fn grace_bounds_each_kind_of_clean_up_and_lists_what_it_cut() {
    for (place, name) in [
        ("rollback", "Stuck::rollback"),
        ("child", "Stuck::rollback"),
        ("callback", "on_failed callback"),
        ("layer", "clean-up"),
        ("undo", "future at"),
    ] {
        let (report, took) = timed(Stuck(place, false), RunContext::new()).await;
        let report = report.unwrap();
        assert_eq!((report.code(), took), (Some("timeout"), 7), "{place}");
        let [cut] = report.unfinished() else {
            panic!("{report}")
        };
        assert!(
            cut.name().starts_with(name) && cut.error().is::<TimedOut>(),
            "{report}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_layer_that_is_cut_short_after_a_success_is_no_success() {
    #[task]
    struct Save(Option<Duration>);

    #[task]
    impl Save {
        register!(middleware, Timeout, with: |task| task.0.map_or(Timeout::secs(1), |grace| Timeout::secs(1).grace(grace)));
        register!(middleware, async |task, cx, next| {
            next.run(task, cx).await?;
            sleep(secs(10)).await;
            mark("committed");
            Ok(())
        });
        register!(before_execution, || -> Flow { success!() });
        async fn work(&mut self) {}
    }

    assert!(Save(None).execute().await.unwrap().is_success());
    assert_eq!(trace(), "committed");
    assert!(
        Save(Some(secs(1)))
            .execute()
            .await
            .unwrap_err()
            .downcast_ref::<TimedOut>()
            .is_some()
    );
}

#[tokio::test(start_paused = true)]
async fn a_retry_that_cannot_fit_keeps_the_error_and_does_not_wait() {
    #[task]
    struct Call;

    #[task]
    impl Call {
        register!(middleware, Timeout::secs(3));
        register!(retry, delay: secs(5));
        async fn work(&mut self) -> Result<(), Flaky> {
            Err(Flaky)
        }
    }

    let (report, took) = timed(Call, RunContext::new()).await;
    let report = report.unwrap();
    assert_eq!(
        (report.code(), took, report.retries()),
        (Some("timeout"), 0, 0)
    );
    assert!(report.cause().unwrap().is::<Flaky>());
}

#[derive(Debug, thiserror::Error)]
#[error("gateway")]
enum Gateway {
    Busy(u64),
    Status { code: u16 },
    Declined,
}

/// Gives its replies from the last, where `None` hangs, and then succeeds.
#[task]
struct Call(Vec<Option<Gateway>>);

#[task]
impl Call {
    register!(middleware, Timeout::secs(100));
    register!(
        retry,
        on: [Gateway::Busy(_), Gateway::Status { code: 500.. }],
        delay: secs(1),
        timeout: secs(10),
        retry_after: |_, error| match error.downcast_ref() {
            Some(Gateway::Busy(seconds)) => Some(secs(*seconds)),
            _ => None,
        },
    );
    register!(
        telemetry,
        |event| if let Event::Retried { error, .. } = event {
            mark(error.to_string());
        }
    );

    async fn work(&mut self, cx: &mut RunContext, log: Log) -> Result<(), Gateway> {
        cx.on_undo(log.later("undo"));
        match self.0.pop() {
            Some(Some(error)) => Err(error),
            Some(None) => pending().await,
            None => Ok(()),
        }
    }
}

#[tokio::test(start_paused = true)]
async fn attempts_have_their_own_time_patterns_and_named_delays() {
    let status = |code| Some(Gateway::Status { code });
    for (replies, succeeds, retries, seconds) in [
        (vec![None, None], true, 2, 22),
        (vec![None, None, None, None], false, 3, 43),
        (vec![Some(Gateway::Busy(30)), status(503)], true, 2, 31),
        (vec![status(404)], false, 0, 0),
        (vec![Some(Gateway::Declined)], false, 0, 0),
    ] {
        let log = Log::default();
        let (report, took) = timed(Call(replies), context(&log)).await;
        let report = report.unwrap();
        assert_eq!(
            (report.is_success(), report.retries(), took),
            (succeeds, retries, seconds)
        );
        assert_eq!(log.marks().len() as u32, retries + u32::from(!succeeds));
    }
    assert!(trace().starts_with("Task timed out after 10 seconds Task timed out"));
}

#[test]
fn a_sync_attempt_that_ends_late_is_retried_and_a_closed_gate_sets_no_limit() {
    #[task]
    struct Slow(bool);

    #[task]
    impl Slow {
        register!(retry, on: [Flaky], limit: 1, delay: Duration::ZERO, timeout: Duration::from_millis(1), if: |task| task.0);
        fn work(&mut self) {
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    let outcome = Slow(true).execute().unwrap();
    assert_eq!((outcome.code(), outcome.retries()), (Some("timeout"), 1));
    assert!(Slow(false).execute().unwrap().is_success());
}
