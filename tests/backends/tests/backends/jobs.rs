//! The rules for jobs under `Jobs`.

use std::time::Duration;

use cmdx::middleware::{Isolation, Transaction};
use cmdx::prelude::*;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::databases::{Driver, execute, note, on_sqlx};
use crate::workers::{Queue, script, task, until};

on_sqlx!(
    a_waiting_key_leaves_a_job_out_and_is_freed_at_its_start,
    each_end_is_retried_or_not_as_the_table_says,
    a_job_waits_in_the_queue_and_only_an_early_throttle_is_free,
    only_a_silent_workers_job_is_taken_over,
    a_stopping_worker_finishes_its_jobs_and_takes_no_more,
    the_worker_outlives_database_errors,
    a_stuck_job_is_kept_until_it_is_retried_or_dismissed,
    finished_jobs_of_served_queues_are_deleted_after_a_day,
    two_workers_run_each_job_once,
    a_task_that_json_would_change_is_refused,
);

async fn a_waiting_key_leaves_a_job_out_and_is_freed_at_its_start(driver: Driver) {
    let mut queue = Queue::new(driver).await;
    let outcome = queue.run(script!(|cx| {
        cx.schedule("do", task("again")).unique("key").await?;
        cx.schedule("do", task("twin")).unique("key").await?;
        cx.schedule("other", task("elsewhere"))
            .unique("key")
            .await?;
        cx.schedule("do", task("later"))
            .unique("\0".repeat(9000))
            .after(Duration::MAX)
            .await?;
        execute(cx, note("saved")).await
    }));
    outcome.await.into_value().unwrap();
    assert_eq!(queue.database.take_notes().await, ["saved"]);
    queue.start_worker();
    queue.reaches("Done 1, Pending 0, Pending 0, Done 1").await;
    assert_eq!(queue.log.take(), "again again");
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn a_key_that_the_snapshot_does_not_show_does_no_harm() {
    let queue = Queue::new(Driver::Postgres).await;
    for (round, level) in [Isolation::RepeatableRead, Isolation::Serializable]
        .into_iter()
        .enumerate()
    {
        let context = queue.context();
        let order = script!(
            [context] | cx | {
                execute(cx, note("saved")).await?;
                let rival = script!(|cx| cx.schedule("do", task("first")).unique(round).await);
                rival.execute_in(context()).await?.into_value()?;
                cx.schedule("do", task("second")).unique(round).await?;
                cx.schedule("do", task("third")).unique(round + 10).await
            }
        );
        let outcome = queue.run(order.under(Some(Transaction::default().isolation(level))));
        outcome.await.into_value().unwrap();
        assert_eq!(queue.database.take_notes().await, ["saved"]);
    }
    assert_eq!(queue.sql("SELECT id FROM @jobs").await.len(), 4);
}

async fn each_end_is_retried_or_not_as_the_table_says(driver: Driver) {
    let mut queue = Queue::new(driver).await;
    queue
        .push(&[
            "fine",
            "nul",
            "flaky",
            "error",
            "panic",
            "refuse",
            "unreadable",
        ])
        .await;
    let garbage = if driver == Driver::Sqlite {
        "x'ff00'"
    } else {
        "'\\xff00'"
    };
    queue
        .sql(&format!(
            "UPDATE @jobs SET job = {garbage} WHERE id = (SELECT max(id) FROM @jobs)"
        ))
        .await;
    queue.start_worker();
    queue
        .reaches("Done 1, Done 1, Done 2, Killed 2, Killed 2, Killed 1, Killed 1")
        .await;
    let stuck = queue.jobs.stuck().await.unwrap();
    let reasons = [
        "broke \u{fffd} \u{1f4a5}",
        "it panicked: on purpose",
        " way",
        "cannot be read",
    ];
    assert_eq!(stuck.len(), reasons.len());
    for (job, reason) in stuck.iter().zip(reasons) {
        assert!(
            job.error().contains(reason) && job.name() == "do" && !job.is_undo(),
            "{job:?}"
        );
    }
}

async fn a_job_waits_in_the_queue_and_only_an_early_throttle_is_free(driver: Driver) {
    let mut queue = Queue::new(driver).await;
    queue.jobs = queue.jobs.concurrency(1);
    queue.push(&["limited"]).await;
    queue.start_worker();
    queue.reaches("Done 1").await;
    assert_eq!(queue.log.take(), "refused refused limited");

    queue.push(&["tomorrow", "late limit", "fine"]).await;
    queue.reaches("Done 1, Failed 1, Killed 2, Done 1").await;
    let later = queue.ago(86_000).replace('-', "+");
    assert_eq!(
        queue
            .sql(&format!("SELECT status FROM @jobs WHERE run_at > {later}"))
            .await,
        ["Failed"]
    );
}

async fn only_a_silent_workers_job_is_taken_over(driver: Driver) {
    let mut queue = Queue::new(driver).await;
    queue.push(&["hold"]).await;
    queue.start_worker();
    until(async || queue.log.marks() == ["hold"]).await;
    queue.kill_workers().await;

    queue
        .sql(&format!(
            "UPDATE @workers SET last_seen = {}",
            queue.ago(15)
        ))
        .await;
    queue.push(&["fine"]).await;
    queue.start_worker();
    queue.reaches("Running 0, Done 1").await;
    assert_eq!(queue.log.take(), "hold fine");

    queue.gate.send_replace(true);
    let holder = "id IN (SELECT lock_by FROM @jobs)";
    queue
        .sql(&format!(
            "UPDATE @workers SET last_seen = {} WHERE {holder}",
            queue.ago(32)
        ))
        .await;
    queue.reaches("Done 1, Done 1").await;
    assert_eq!(queue.log.take(), "hold");
}

async fn a_stopping_worker_finishes_its_jobs_and_takes_no_more(driver: Driver) {
    let queue = Queue::new(driver).await;
    queue.push(&["hold", "hold", "fine"]).await;
    let (stop, stopped) = tokio::sync::oneshot::channel::<()>();
    let worker = tokio::spawn(
        queue
            .jobs
            .clone()
            .concurrency(2)
            .run_until(queue.context(), stopped),
    );
    until(async || queue.log.marks().len() == 2).await;
    drop(stop);

    // The heartbeat goes on while the worker stops, even though this runtime is blocked.
    queue
        .sql(&format!(
            "UPDATE @workers SET last_seen = {}",
            queue.ago(100)
        ))
        .await;
    std::thread::sleep(Duration::from_secs(7));
    let alive = format!(
        "SELECT id FROM @workers WHERE last_seen > {} AND id IN (SELECT lock_by FROM @jobs)",
        queue.ago(30)
    );
    assert_eq!(queue.sql(&alive).await.len(), 1);

    assert!(!worker.is_finished());
    queue.gate.send_replace(true);
    worker.await.unwrap();
    assert_eq!(queue.states().await, "Done 1, Done 1, Pending 0");
}

async fn the_worker_outlives_database_errors(driver: Driver) {
    let mut queue = Queue::new(driver).await;
    queue.push(&["hold"]).await;
    queue.start_worker();
    queue.reaches("Running 0").await;
    queue.sql("ALTER TABLE @jobs RENAME TO gone").await;
    if driver == Driver::Postgres {
        let others = "datname = current_database() AND pid <> pg_backend_pid()";
        queue
            .sql(&format!(
                "SELECT pg_terminate_backend(pid)::text FROM pg_stat_activity WHERE {others}"
            ))
            .await;
    }
    queue.gate.send_replace(true);
    tokio::time::sleep(Duration::from_millis(1500)).await;
    queue.sql("ALTER TABLE @gone RENAME TO jobs").await;
    queue.push(&["fine"]).await;
    queue.reaches("Done 1, Done 1").await;
    assert_eq!(queue.log.take(), "hold fine");
}

async fn a_stuck_job_is_kept_until_it_is_retried_or_dismissed(driver: Driver) {
    let mut queue = Queue::new(driver).await;
    queue.push(&["refuse", "error", "hold"]).await;
    queue.start_worker();
    queue.reaches("Killed 1, Killed 2, Running 0").await;
    let [refused, broken] = &queue.jobs.stuck().await.unwrap()[..] else {
        panic!()
    };
    assert_eq!(
        serde_json::from_str::<Value>(refused.payload()).unwrap()["task"],
        "refuse"
    );

    let running = &queue.sql("SELECT max(id) FROM @jobs").await[0];
    assert!(
        !queue.jobs.retry(running).await.unwrap() && !queue.jobs.dismiss(running).await.unwrap()
    );
    queue.log.take();
    assert!(
        queue.jobs.dismiss(refused.id()).await.unwrap()
            && queue.jobs.retry(broken.id()).await.unwrap()
    );
    queue.reaches("Killed 2, Running 0").await;
    assert_eq!(queue.log.take(), "error error");
}

async fn finished_jobs_of_served_queues_are_deleted_after_a_day(driver: Driver) {
    let mut queue = Queue::new(driver).await;
    queue.push(&["old", "young", "foreign", "refuse"]).await;
    queue.start_worker();
    queue.reaches("Done 1, Done 1, Done 1, Killed 1").await;
    queue.kill_workers().await;
    let ids = queue.sql("SELECT id FROM @jobs ORDER BY id").await;
    queue
        .sql(&format!("UPDATE @jobs SET done_at = {}", queue.ago(87_000)))
        .await;
    queue
        .sql(&format!(
            "UPDATE @jobs SET done_at = {} WHERE id = '{}'",
            queue.ago(85_000),
            ids[1]
        ))
        .await;
    queue
        .sql(&format!(
            "UPDATE @jobs SET job_type = 'foreign' WHERE id = '{}'",
            ids[2]
        ))
        .await;
    let dead = queue
        .sql(&format!(
            "UPDATE @workers SET last_seen = {} RETURNING id",
            queue.ago(87_000)
        ))
        .await;
    queue.start_worker();
    until(async || queue.sql("SELECT id FROM @jobs ORDER BY id").await == ids[1..]).await;
    until(async || {
        !queue
            .sql("SELECT id FROM @workers")
            .await
            .contains(&dead[0])
    })
    .await;
}

async fn two_workers_run_each_job_once(driver: Driver) {
    let mut queue = Queue::new(driver).await;
    queue.push(&["fine"; 300]).await;
    queue.start_worker();
    queue.start_worker();
    queue.reaches(&["Done 1"; 300].join(", ")).await;
    assert_eq!(queue.log.marks().len(), 300);
}

#[task]
#[derive(Clone, Default, Serialize, Deserialize)]
struct Update {
    rates: Vec<(String, f32)>,
    nickname: Option<Option<String>>,
    extra: Option<Value>,
}

#[task]
impl Update {
    async fn work(&mut self) {}
}

async fn a_task_that_json_would_change_is_refused(driver: Driver) {
    let (queue, blank) = (Queue::new(driver).await, Update::default);
    let nested = |levels| Some((0..levels).fold(json!(1), |inner, _| json!([inner])));
    for (update, refusal) in [
        (
            Update {
                rates: vec![("a".into(), f32::NAN)],
                ..blank()
            },
            Some("no number NaN"),
        ),
        (
            Update {
                nickname: Some(None),
                ..blank()
            },
            Some("the same `null`"),
        ),
        (
            Update {
                extra: Some(Value::Null),
                ..blank()
            },
            Some("the same `null`"),
        ),
        (
            Update {
                extra: nested(260),
                ..blank()
            },
            Some("256 levels"),
        ),
        (
            Update {
                extra: nested(200),
                nickname: Some(Some("".into())),
                ..blank()
            },
            None,
        ),
        (
            Update {
                extra: Some(json!([null])),
                ..blank()
            },
            None,
        ),
    ] {
        let outcome = queue
            .run(script!([update] | cx | cx.enqueue("updates", update).await))
            .await;
        match refusal {
            Some(text) => assert!(
                outcome.reason().unwrap().contains(text),
                "{:?}",
                outcome.reason()
            ),
            None => assert!(outcome.is_success()),
        }
    }
    assert_eq!(queue.states().await, "Pending 0, Pending 0");
}
