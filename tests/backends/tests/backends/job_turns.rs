//! Which job a worker runs when: unique keys, turns among queues, takeovers, and `run_until_idle`.

use std::time::Duration;

use apalis::prelude::WorkerBuilder;
use cmdx::apalis::Job;
use cmdx::middleware::{Isolation, Transaction};
use cmdx::prelude::*;
use cmdx_tests::Log;
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use crate::databases::{Driver, Pool, execute, on_sqlx};
use crate::workers::{Do, Queue, script, task, until};

on_sqlx!(
    a_job_that_is_left_out_is_covered_by_a_run_after_its_commit,
    a_job_that_goes_back_has_its_key_again_and_twins_do_not_pile_up,
    queues_take_turns,
    a_throttled_backlog_is_left_alone,
    after_a_takeover_a_job_runs_alone_and_three_such_deaths_make_it_stuck,
    a_worker_of_apalis_own_takes_over_from_a_dead_one_and_keeps_its_own_job,
    run_until_idle_runs_what_falls_due_in_order_and_counts_show_the_rest,
    the_signal_may_run_the_operations_that_the_worker_waits_for,
);

const HOUR: Duration = Duration::from_secs(3600);

async fn a_job_that_is_left_out_is_covered_by_a_run_after_its_commit(driver: Driver) {
    for level in [Isolation::ReadCommitted, Isolation::Serializable] {
        let mut queue = Queue::new(driver).await;
        let (log, gate) = (queue.log.clone(), queue.gate.subscribe());
        queue
            .run(script!(|cx| cx.schedule("do", task("run")).unique(7).await))
            .await
            .into_value()
            .unwrap();
        let edit = script!(
            [log, gate] | cx | {
                cx.schedule("do", task("twin")).unique(7).await?;
                log.push("left-out");
                gate.clone().wait_for(|is_open| *is_open).await?;
                log.push("commit");
                Ok(())
            }
        );
        let edit = tokio::spawn(
            edit.under(Some(Transaction::default().isolation(level)))
                .execute_in(queue.context()()),
        );
        until(async || !log.marks().is_empty()).await;
        queue.start_worker();
        sleep(Duration::from_secs(1)).await;
        queue.gate.send_replace(true);
        edit.await.unwrap().unwrap().into_value().unwrap();
        queue.reaches("Done 1").await;
        assert_eq!(log.take(), "left-out commit run");
    }
}

async fn a_job_that_goes_back_has_its_key_again_and_twins_do_not_pile_up(driver: Driver) {
    #[task]
    #[derive(Serialize, Deserialize)]
    struct Slow;

    #[task]
    impl Slow {
        async fn work(&mut self, log: Log, mut gate: tokio::sync::watch::Receiver<bool>) -> Flow {
            log.push("started");
            gate.wait_for(|is_open| *is_open).await?;
            fail!("not now", retry_after: 3600)
        }
    }

    let mut queue = Queue::new(driver).await;
    queue.jobs = queue.jobs.job::<Slow>("do").concurrency(1);
    let edit = || script!(|cx| cx.schedule("do", Slow).unique(7).await);
    queue.run(edit()).await.into_value().unwrap();
    queue.start_worker();
    until(async || !queue.log.marks().is_empty()).await;
    queue.run(edit()).await.into_value().unwrap();
    assert_eq!(queue.states().await, "Running 0, Pending 0");
    queue.gate.send_replace(true);
    until(async || {
        queue
            .sql("SELECT id FROM @jobs WHERE attempts = 1 AND idempotency_key LIKE 'cmdx:unique:%'")
            .await
            .len()
            == 1
    })
    .await;
    queue.run(edit()).await.into_value().unwrap();
    assert_eq!(
        (&*queue.states().await, &*queue.log.take()),
        ("Failed 1", "started")
    );
}

async fn queues_take_turns(driver: Driver) {
    let mut queue = Queue::new(driver).await;
    queue.jobs = queue.jobs.job::<Do>("mail").concurrency(1);
    queue.push(&["renew"; 20]).await;
    queue
        .run(script!(|cx| cx.enqueue("mail", task("mail")).await))
        .await
        .into_value()
        .unwrap();
    queue.start_worker();
    until(async || queue.log.marks().len() == 21).await;
    assert!(
        queue.log.marks()[..2].contains(&"mail".to_owned()),
        "{}",
        queue.log.take()
    );
}

async fn a_throttled_backlog_is_left_alone(driver: Driver) {
    #[task]
    #[derive(Serialize, Deserialize)]
    struct Bulk;

    #[task]
    impl Bulk {
        register!(before_execution, Self::refuse);
        async fn work(&mut self) {}

        fn refuse(&self, log: Log) -> Flow {
            log.push("refused");
            fail!("slow down", code: "rate_limited", retry_after: 1)
        }
    }

    let mut queue = Queue::new(driver).await;
    queue.jobs = queue.jobs.job::<Bulk>("bulk");
    let fill = script!(|cx| {
        for _ in 0..500 {
            cx.enqueue("bulk", Bulk).await?;
        }
        Ok(())
    });
    queue.run(fill).await.into_value().unwrap();
    queue.start_worker();
    until(async || queue.log.marks().len() >= 16).await;
    queue.push(&["urgent"]).await;
    until(async || queue.log.marks().contains(&"urgent".to_owned())).await;
    sleep(Duration::from_secs(2)).await;
    assert!(queue.log.marks().len() < 250, "{}", queue.log.marks().len());
}

async fn die(queue: &mut Queue) {
    queue.kill_workers().await;
    queue
        .sql(&format!(
            "UPDATE @workers SET last_seen = {}",
            queue.ago(40)
        ))
        .await;
}

async fn after_a_takeover_a_job_runs_alone_and_three_such_deaths_make_it_stuck(driver: Driver) {
    let mut queue = Queue::new(driver).await;
    queue.push(&["hold", "hold"]).await;
    queue.start_worker();
    queue.reaches("Running 0, Running 0").await;
    die(&mut queue).await;
    queue.push(&["fine"]).await;
    for death in 0..6 {
        queue.log.take();
        queue.start_worker();
        until(async || !queue.log.marks().is_empty()).await;
        sleep(Duration::from_millis(300)).await;
        assert_eq!(queue.log.take(), "hold", "after {death} deaths");
        die(&mut queue).await;
    }
    queue.start_worker();
    queue.reaches("Killed 0, Killed 0, Done 1").await;
    assert_eq!(
        queue.jobs.stuck().await.unwrap()[0].error(),
        "its worker died three times while it ran alone"
    );
}

async fn a_worker_of_apalis_own_takes_over_from_a_dead_one_and_keeps_its_own_job(driver: Driver) {
    let mut queue = Queue::new(driver).await;
    queue.push(&["hold"]).await;
    queue.start_worker();
    queue.reaches("Running 0").await;
    until(async || queue.log.take() == "hold").await;
    die(&mut queue).await;

    let context = queue.context();
    let handler = move |job: Job<Do>| job.run_in(context());
    macro_rules! theirs {
        ($krate:ident::$storage:ident, $pool:expr) => {{
            let config = $krate::Config::default()
                .queue("do")
                .heartbeat_interval(Duration::from_secs(1));
            let storage = $krate::$storage::new($pool).with_config(config);
            tokio::spawn(async {
                drop(
                    WorkerBuilder::new("theirs")
                        .backend(storage)
                        .build(handler)
                        .run()
                        .await,
                )
            })
        }};
    }
    let theirs = match &queue.database.pool {
        Pool::Sqlite(pool) => theirs!(apalis_sqlite::SqliteStorage, pool),
        Pool::Postgres(pool) => theirs!(apalis_postgres::PostgresStorage, pool),
        Pool::Rusqlite(_) => unreachable!(),
    };
    until(async || queue.log.take() == "hold").await;

    // One that beats once a minute is alive.
    theirs.abort();
    let _ = theirs.await;
    queue
        .sql(&format!(
            "UPDATE @workers SET last_seen = {}",
            queue.ago(65)
        ))
        .await;
    queue.push(&["fine"]).await;
    queue.start_worker();
    until(async || !queue.log.marks().is_empty()).await;
    assert_eq!(queue.log.take(), "fine");
}

async fn run_until_idle_runs_what_falls_due_in_order_and_counts_show_the_rest(driver: Driver) {
    #[task]
    #[derive(Serialize, Deserialize)]
    struct Tick;

    #[task]
    impl Tick {
        register!(middleware, Transaction);

        async fn work(&mut self, cx: &mut RunContext, log: Log) -> Flow {
            log.push("tick");
            cx.schedule("ticks", Tick).after(10 * HOUR).await
        }
    }

    let mut queue = Queue::new(driver).await;
    queue.jobs = queue.jobs.job::<Tick>("ticks").job::<Tick>("unused");
    crate::durable_undo::crash_after(&queue, &["undo"]).await;
    let order = script!(|cx| {
        cx.schedule("do", task("late")).after(25 * HOUR).await?;
        cx.schedule("do", task("flaky")).after(15 * HOUR).await?;
        cx.schedule("do", task("refuse")).after(HOUR).await?;
        cx.enqueue("ticks", Tick).await
    });
    queue.run(order).await.into_value().unwrap();
    assert_eq!(
        queue
            .jobs
            .run_until_idle(queue.context(), 24 * HOUR)
            .await
            .unwrap(),
        6
    );
    assert_eq!(queue.log.take(), "tick refuse tick flaky flaky tick");
    assert_eq!(
        queue
            .jobs
            .run_until_idle(queue.context(), 24 * HOUR)
            .await
            .unwrap(),
        0
    );

    queue.push(&["due", "due"]).await;
    let running = format!(
        "UPDATE @jobs SET run_at = {} WHERE id = (SELECT max(id) FROM @jobs)",
        queue.ago(100)
    );
    queue.sql(&running).await;
    let counts = queue.jobs.counts().await.unwrap();
    let numbers = counts.iter().map(|own| {
        (
            own.name(),
            [own.due(), own.later(), own.running(), own.stuck()],
        )
    });
    let expected = [
        ("cmdx:undo:2", [1, 0, 0, 0]),
        ("do", [2, 1, 0, 1]),
        ("ticks", [0, 1, 0, 0]),
        ("unused", [0; 4]),
    ];
    assert_eq!(Vec::from_iter(numbers), expected);
    assert!(
        (99..200).contains(&counts[1].oldest_due().unwrap().as_secs())
            && counts[2].oldest_due().is_none()
    );
}

async fn the_signal_may_run_the_operations_that_the_worker_waits_for(driver: Driver) {
    let queue = Queue::new(driver).await;
    let orders = async {
        for _ in 0..40 {
            let order = script!(|cx| {
                cx.on_undo_durably(task("undo")).await?;
                sleep(Duration::from_millis(30)).await;
                cx.enqueue("do", task("mail")).await
            });
            queue.run(order).await.into_value().unwrap();
        }
    };
    let worker = queue.jobs.run_until(queue.context(), orders);
    tokio::time::timeout(Duration::from_secs(90), worker)
        .await
        .unwrap();
    assert!(!queue.log.take().contains("undo"));
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn an_operations_own_commit_sends_no_notification() {
    let queue = Queue::new(Driver::Postgres).await;
    let Pool::Postgres(pool) = &queue.database.pool else {
        unreachable!()
    };
    let mut listener = sqlx::postgres::PgListener::connect_with(pool)
        .await
        .unwrap();
    listener
        .listen_all(["apalis::job::insert", "own"])
        .await
        .unwrap();
    let order = script!(|cx| {
        cx.enqueue("do", task("fine")).await?;
        execute(cx, "NOTIFY own").await
    });
    queue.run(order).await.into_value().unwrap();
    for channel in ["own", "apalis::job::insert"] {
        assert_eq!(listener.recv().await.unwrap().channel(), channel);
    }
}
