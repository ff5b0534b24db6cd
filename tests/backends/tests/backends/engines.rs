//! The same operations on each engine. Only the set-up differs.

use std::time::Duration;

use cmdx::middleware::{Correlator, Saga};
use cmdx::prelude::*;
use cmdx_tests::{Flaky, Log};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use crate::databases::{Driver, ORPHAN, execute, note};
use crate::durable_undo::crash_after;
use crate::saga::{saga, save};
use crate::workers::{Queue, Script, script, task, until};

macro_rules! on_each_engine {
    ($($name:ident),+ $(,)?) => {
        mod jobs_on_sqlite {
            $(#[tokio::test]
            async fn $name() {
                super::$name(super::Queue::new(super::Driver::Sqlite).await).await;
            })+
        }

        mod jobs_on_postgres {
            $(#[tokio::test]
            #[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
            async fn $name() {
                super::$name(super::Queue::new(super::Driver::Postgres).await).await;
            })+
        }

        mod river {
            $(#[tokio::test]
            #[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
            async fn $name() {
                super::$name(super::Queue::on_river().await).await;
            })+
        }
    };
}

on_each_engine!(
    a_job_exists_exactly_if_its_commit_does,
    a_delay_is_honoured,
    attempts_and_each_verdict_are_honoured,
    the_correlation_id_and_any_text_travel,
    a_commit_cancels_its_undos_and_a_discarded_attempts_stay_due,
    a_lost_operations_undos_run_last_first_and_are_tried_again,
    an_undo_that_is_tried_again_does_not_start_an_earlier_one_twice,
    no_undo_runs_while_its_transaction_is_open,
    an_undo_that_the_point_of_no_return_drops_never_runs,
    a_saga_that_a_worker_has_undone_cannot_commit,
);

async fn a_job_exists_exactly_if_its_commit_does(mut queue: Queue) {
    let late = |script: Script, is_saga| if is_saga { saga(script) } else { script };
    for is_saga in [false, true] {
        for end in ["fail", "refused commit", "drop", "retry"] {
            let order = script!(|cx| {
                cx.begin_transaction().await?;
                let failing = script!(|cx| {
                    cx.enqueue("do", task("of a failed step")).await?;
                    fail!()
                });
                assert!(cx.run_async(failing).await?.is_failed());
                cx.enqueue("do", task(&format!("{end}-{}", cx.retries())))
                    .await?;
                match end {
                    "fail" => fail!(),
                    "refused commit" => execute(cx, ORPHAN).await,
                    "drop" => {
                        cx.require::<Log>()?.push("queued");
                        std::future::pending().await
                    }
                    _ if cx.retries() == 0 => Err(Flaky.into()),
                    _ => Ok(()),
                }
            });
            tokio::select! {
                _ = late(order, is_saga).execute_in(queue.context()()) => {}
                () = until(async || queue.log.take() == "queued") => {}
            }
        }
    }
    assert_eq!(queue.states().await, "Pending 0, Pending 0");
    queue.start_worker();
    queue.reaches("Done 1, Done 1").await;
    assert_eq!(queue.log.take(), "retry-1 retry-1");
}

async fn a_delay_is_honoured(mut queue: Queue) {
    let (delay, started) = (Duration::from_secs(2), Instant::now());
    let order = script!(|cx| {
        cx.schedule("do", task("never"))
            .after(Duration::MAX)
            .attempts(u32::MAX)
            .await?;
        cx.schedule("do", task("soon")).after(delay).await
    });
    queue.run(order).await.into_value().unwrap();
    queue.start_worker();
    queue.reaches("Pending 0, Done 1").await;
    assert!(started.elapsed() >= delay);
}

async fn attempts_and_each_verdict_are_honoured(mut queue: Queue) {
    queue.push(&["limited"]).await;
    queue.start_worker();
    queue.reaches("Done 1").await;
    assert_eq!(queue.log.take(), "refused refused limited");

    queue
        .push(&["flaky", "error", "panic", "refuse", "tomorrow", "nul"])
        .await;
    queue
        .reaches("Done 1, Done 2, Killed 2, Killed 2, Killed 1, Failed 1, Done 1")
        .await;
    let mut log = queue.log.marks();
    log.sort();
    assert_eq!(
        log.join(" "),
        "error error flaky flaky nul panic panic refuse tomorrow"
    );
}

async fn the_correlation_id_and_any_text_travel(mut queue: Queue) {
    #[task]
    #[derive(Serialize, Deserialize)]
    struct Echo(String, f64, u128);

    #[task]
    impl Echo {
        async fn work(&mut self, cx: &mut RunContext, log: Log) {
            log.push(format!(
                "{:?} {} {} {}",
                cx.correlation_id(),
                self.0,
                self.1,
                self.2
            ));
        }
    }

    queue.jobs = queue.jobs.job::<Echo>("do").undo::<Echo>("echo");
    queue.river = queue
        .river
        .map(|river| river.job::<Echo>("do").undo::<Echo>("echo"));
    const TEXT: &str = "\0 \\u0000 '; -- \" \u{1f4a5} \u{ffff} \r\n";
    let echo = || Echo(TEXT.into(), 1e300 / 3.0, u128::MAX);
    for fails in [false, true] {
        let order = script!(|cx| {
            cx.on_undo_durably(echo()).await?;
            cx.enqueue("do", echo()).await?;
            if fails { fail!() } else { Ok(()) }
        });
        // With no log in this context, the undo is left to the worker.
        let run = order.execute_in(queue.database.context().with(queue.engine()));
        assert_eq!(
            Correlator::scope_async("id \0 7", run)
                .await
                .unwrap()
                .is_failed(),
            fails
        );
    }
    queue.start_worker();
    until(async || queue.log.marks().len() == 2).await;
    let expected = format!("{:?} {TEXT} {} {}", Some("id \0 7"), 1e300 / 3.0, u128::MAX);
    assert_eq!(queue.log.marks(), [&*expected; 2]);
}

async fn a_commit_cancels_its_undos_and_a_discarded_attempts_stay_due(mut queue: Queue) {
    for is_saga in [false, true] {
        let order = script!(|cx| {
            cx.on_undo_durably(task(if cx.retries() == 0 {
                "discarded"
            } else {
                "kept"
            }))
            .await?;
            if cx.retries() == 0 {
                Err(Flaky.into())
            } else {
                Ok(())
            }
        });
        let order = if is_saga {
            order.saga(Saga::secs(3))
        } else {
            order
        };
        let outcome = order
            .execute_in(queue.database.context().with(queue.engine()))
            .await
            .unwrap();
        assert!(outcome.is_success());
        assert_eq!(queue.recover().await, "discarded");
    }
    let undone = script!(|cx| {
        cx.on_undo_durably(task("in the process")).await?;
        fail!()
    });
    assert!(queue.run(undone).await.is_failed());
    assert_eq!(
        (queue.undos().await, &*queue.recover().await),
        (0, "in the process")
    );
}

async fn a_lost_operations_undos_run_last_first_and_are_tried_again(mut queue: Queue) {
    crash_after(&queue, &["first", "second", "third", "undoing"]).await;
    assert_eq!(queue.recover().await, "undoing third second first");
    crash_after(&queue, &["flaky undo"]).await;
    assert_eq!(queue.recover().await, "flaky undo flaky undo");
}

async fn an_undo_that_is_tried_again_does_not_start_an_earlier_one_twice(mut queue: Queue) {
    crash_after(&queue, &["hold", "flaky undo"]).await;
    queue.start_worker();
    assert_eq!(queue.starts_of_the_held_undo().await, 1);
}

async fn no_undo_runs_while_its_transaction_is_open(mut queue: Queue) {
    queue.start_worker();
    let order = script!(|cx| {
        cx.on_undo_durably(task("refund")).await?;
        sleep(Duration::from_secs(2)).await;
        execute(cx, note("order")).await
    });
    queue.run(order).await.into_value().unwrap();
    assert_eq!(
        (
            queue.database.take_notes().await.len(),
            &*queue.recover().await
        ),
        (1, "")
    );
}

/// The worker keeps looking at these undos, so some are running when they are deleted.
async fn an_undo_that_the_point_of_no_return_drops_never_runs(mut queue: Queue) {
    queue.start_worker();
    let order = script!(|cx| {
        for _ in 0..60 {
            cx.on_undo_durably(task("refund")).await?;
        }
        sleep(Duration::from_millis(500)).await;
        cx.commit();
        sleep(Duration::from_secs(2)).await;
        fail!()
    });
    assert!(queue.run(order).await.is_failed());
    assert_eq!(queue.recover().await, "");
}

/// The callback stands for a process that freezes once its `work` is done.
async fn a_saga_that_a_worker_has_undone_cannot_commit(mut queue: Queue) {
    #[task]
    struct Frozen;

    #[task]
    impl Frozen {
        register!(middleware, Saga::secs(2));
        register!(on_success, Self::thaw);

        async fn thaw(&mut self, cx: &mut RunContext, log: Log) -> Flow {
            while log.marks().len() < 2 {
                sleep(Duration::from_millis(20)).await;
            }
            save(cx, "order").await
        }

        async fn work(&mut self, cx: &mut RunContext) -> Flow {
            cx.on_undo_durably(task("first")).await?;
            cx.on_undo_durably(task("last")).await
        }
    }

    queue.start_worker();
    let error = Frozen
        .execute_in(queue.context()())
        .await
        .map(drop)
        .unwrap_err();
    assert_eq!(
        (error.code(), queue.database.take_notes().await.len()),
        (Some("expired"), 0)
    );
    assert_eq!(queue.log.marks()[..2], ["last", "first"]);
}
