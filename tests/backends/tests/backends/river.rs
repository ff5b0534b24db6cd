//! Where River differs from the embedded `Jobs`, and the traps in its defaults.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use cmdx::prelude::*;
use cmdx_river::Jobs;
use cmdx_river::riverqueue::{
    self, BoxError, IntervalSchedule, JobArgs, JobListParams, JobState, QueueConfig, WorkOutcome,
    Workers,
};
use cmdx_tests::Flaky;
use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use sqlx::PgPool;
use tokio::time::sleep;

use crate::databases::{Pool, new_postgres_database};
use crate::durable_undo::crash_after;
use crate::saga::error_of;
use crate::workers::{Do, Queue, script, task, until};

const STATES: &str = "SELECT CAST(state AS TEXT) FROM river_job ORDER BY id";

fn pool(queue: &Queue) -> &PgPool {
    let Pool::Postgres(pool) = &queue.database.pool else {
        unreachable!()
    };
    pool
}

async fn changed(change: impl FnOnce(Jobs) -> Jobs) -> Queue {
    let mut queue = Queue::on_river().await;
    queue.river = queue.river.map(change);
    queue
}

/// Leaves every job as a worker does that took it so many seconds ago, and died.
async fn abandon(queue: &Queue, seconds: u32) {
    let taken = format!(
        "state = 'running', attempt = attempt + 1, attempted_at = {}",
        queue.ago(seconds)
    );
    queue.sql(&format!("UPDATE river_job SET {taken}")).await;
}

fn panic_of<V>(body: impl FnOnce() -> V) -> String {
    let panic = catch_unwind(AssertUnwindSafe(body)).map(drop).unwrap_err();
    panic
        .downcast_ref::<String>()
        .cloned()
        .unwrap_or_else(|| panic.downcast_ref::<&str>().unwrap().to_string())
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn a_job_has_cmdxs_time_limit_and_not_rivers() {
    // River's own limit is one second here.
    let mut queue = changed(|river| river.time_limit(Duration::from_secs(4))).await;
    queue
        .run(script!(|cx| cx
            .schedule("do", task("hold"))
            .attempts(1)
            .await))
        .await
        .into_value()
        .unwrap();
    queue.start_worker();
    queue.reaches("Killed 1").await;
    let error = queue
        .sql("SELECT errors[1] ->> 'error' FROM river_job")
        .await
        .remove(0);
    assert!(error.contains("timed out"), "{error}");
    assert_eq!(
        queue
            .sql("SELECT kind FROM river_job WHERE finalized_at >= attempted_at + '4 s'")
            .await
            .len(),
        1
    );
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn a_rescue_spends_a_jobs_attempt_but_none_of_an_undos() {
    let mut queue = changed(|river| river.undo_attempts(2)).await;
    queue
        .run(script!(|cx| cx
            .schedule("do", task("once"))
            .attempts(1)
            .await))
        .await
        .into_value()
        .unwrap();
    crash_after(&queue, &["first", "flaky undo"]).await;
    for _ in 0..3 {
        abandon(&queue, 3600).await;
    }
    assert_eq!(queue.recover().await.matches("flaky undo").count(), 2);
    let discarded = JobListParams::default().states([JobState::Discarded]);
    let listed = queue
        .river
        .as_ref()
        .unwrap()
        .client()
        .jobs()
        .list(discarded)
        .await
        .unwrap()
        .jobs;
    assert!(listed.len() == 1 && listed[0].encoded_args.get().contains("once"));
}

/// With `CMDX_REAL_TIME` it waits as long as a fleet would, and prints how long that was.
#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn with_default_settings_a_dead_workers_undo_runs_within_ten_minutes() {
    let mut queue = Queue::on_river().await;
    queue.river = Some(Jobs::open(pool(&queue)).await.unwrap().undo::<Do>("undo"));
    crash_after(&queue, &["refund"]).await;
    let age = if std::env::var("CMDX_REAL_TIME").is_ok() {
        0
    } else {
        420
    };
    abandon(&queue, age).await;
    queue.start_worker();
    let mut seconds = age;
    while queue.log.marks().is_empty() {
        sleep(Duration::from_secs(1)).await;
        seconds += 1;
        assert!(seconds < 600);
    }
    println!("the undo ran {seconds} seconds after its worker died");
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn a_unique_job_and_a_bad_queue_are_refused_with_the_reason() {
    let queue = Queue::on_river().await;
    for (script, words) in [
        (
            script!(|cx| cx.schedule("do", task("a")).unique(7).await),
            "a running job keeps its key",
        ),
        (
            script!(|cx| cx.enqueue("Mail.send", task("a")).await),
            "invalid queue name",
        ),
        (
            script!(|cx| cx.enqueue("cmdx_undo", task("a")).await),
            "cmdx's own",
        ),
    ] {
        let error = format!("{:#}", anyhow::Error::from(error_of(&queue, script).await));
        assert!(error.contains(words), "{error}");
    }
    let river = || queue.river.clone().unwrap();
    assert!(
        panic_of(|| river().job::<Do>("Mail.send"))
            .contains(r#"River refuses the queue "Mail.send""#)
    );
    assert!(panic_of(|| river().job::<Do>("cmdx_undo")).contains("cmdx's own"));
    assert!(
        panic_of(|| river().configure(|builder| builder.id("")).engine()).contains("client ID")
    );
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn a_failure_for_good_keeps_its_reason_without_a_nul_and_can_be_retried() {
    let mut queue = Queue::on_river().await;
    queue.push(&["refuse", "error", "fine"]).await;
    queue.start_worker();
    until(async || queue.sql(STATES).await == ["cancelled", "discarded", "completed"]).await;
    let client = queue.river.as_ref().unwrap().client();
    let jobs = client
        .jobs()
        .list(JobListParams::default())
        .await
        .unwrap()
        .jobs;
    assert!(jobs[0].errors[0].error.contains("way") && jobs[1].errors[1].error.contains("broke"));
    assert!(jobs[2].output().is_none());
    client.jobs().retry(jobs[0].id).await.unwrap();
    queue.reaches("Killed 2, Killed 2, Done 1").await;
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn a_job_that_cannot_be_read_spends_an_attempt_until_a_worker_can() {
    #[task]
    #[derive(Serialize, Deserialize)]
    struct Newer;

    #[task]
    impl Newer {
        async fn work(&mut self) {}
    }

    let mut queue = Queue::on_river().await;
    queue
        .run(script!(|cx| cx.enqueue("do", Newer).await))
        .await
        .into_value()
        .unwrap();
    queue.start_worker();
    until(async || queue.states().await.starts_with("Failed")).await;
    queue.kill_workers().await;
    queue.river = queue.river.map(|river| river.job::<Newer>("do"));
    queue.start_worker();
    until(async || queue.states().await.starts_with("Done")).await;
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn concurrency_counts_each_queue_and_a_stop_waits_for_running_jobs() {
    let queue = changed(|river| river.job::<Do>("other").concurrency(1)).await;
    let order = script!(|cx| {
        for name in ["do", "other", "do"] {
            cx.enqueue(name, task("hold")).await?;
        }
        Ok(())
    });
    queue.run(order).await.into_value().unwrap();
    let (stop, stopped) = tokio::sync::oneshot::channel::<()>();
    let worker = tokio::spawn(
        queue
            .river
            .as_ref()
            .unwrap()
            .run_until(queue.context(), stopped),
    );
    queue.reaches("Running 0, Running 0, Pending 0").await;
    drop(stop);
    sleep(Duration::from_millis(300)).await;
    queue.gate.send_replace(true);
    worker.await.unwrap();
    assert_eq!(queue.states().await, "Done 1, Done 1, Pending 0");
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn an_undo_that_is_deleted_while_it_runs_is_not_run_again() {
    let mut queue = Queue::on_river().await;
    let order = script!(|cx| {
        cx.on_undo_durably(task("refund")).await?;
        let taken = "UPDATE river_job SET state = 'running', attempt = 1, attempted_at = now() - interval '1 hour'";
        cx.require::<Pool>()?.execute(taken).await;
        fail!()
    });
    assert!(queue.run(order).await.is_failed());
    assert_eq!(
        (queue.undos().await, &*queue.recover().await),
        (1, "refund")
    );
}

/// The trigger holds the sweep back, so that the cancelled undo gets its turn first.
#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn a_cancelled_undo_that_is_swept_in_its_turn_does_not_start_an_earlier_one_twice() {
    const REFUSE_DELETES: &str = "CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE ''not yet''; END';
        CREATE TRIGGER refuse BEFORE DELETE ON river_job EXECUTE FUNCTION refuse()";
    let mut queue = Queue::on_river().await;
    let order = script!(|cx| {
        if cx.retries() == 0 {
            cx.on_undo_durably(task("hold")).await?;
            return Err(Flaky.into());
        }
        cx.on_undo_durably(task("cancelled")).await
    });
    // With no log in this context, the first attempt's undo is left to the worker.
    let cx = queue.database.context().with(queue.engine());
    assert!(order.execute_in(cx).await.unwrap().is_success());
    queue.database.pool.execute(REFUSE_DELETES).await;
    queue.start_worker();
    until(async || queue.log.marks() == ["hold"]).await;
    queue.sql("DROP TRIGGER refuse ON river_job").await;
    assert_eq!(queue.starts_of_the_held_undo().await, 1);
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn open_can_race_and_a_job_goes_to_its_schema_whatever_the_runs_search_path() {
    let pool = PgPool::connect(&new_postgres_database().await)
        .await
        .unwrap();
    let jobs = join_all((0..4).map(|_| Jobs::open(&pool)))
        .await
        .into_iter()
        .map(Result::unwrap)
        .last()
        .unwrap();
    let order = script!(|cx| {
        sqlx::query("SET LOCAL search_path = pg_catalog")
            .execute(cx.postgres()?)
            .await?;
        cx.on_undo_durably(task("refund")).await?;
        cx.enqueue("do", task("mail")).await
    });
    let cx = RunContext::new()
        .with(pool.clone())
        .with(jobs.undo::<Do>("undo").engine());
    order.execute_in(cx).await.unwrap().into_value().unwrap();
    assert_eq!(
        Pool::Postgres(pool).strings(STATES).await,
        ["scheduled", "available"]
    );
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn periodic_tasks_and_rivers_own_workers_run_in_one_client() {
    #[derive(Serialize, Deserialize)]
    struct Plain;

    impl JobArgs for Plain {
        const KIND: &'static str = "plain";
    }

    let mut queue = Queue::on_river().await;
    let (mut workers, log) = (Workers::new(), queue.log.clone());
    let work = move |_, _: riverqueue::Job<Plain>| {
        log.push("plain");
        async { Ok::<_, BoxError>(WorkOutcome::Complete) }
    };
    workers.add_fn(work).unwrap();
    let river = queue.river.take().unwrap();
    let own = workers.clone();
    let replaced = river
        .clone()
        .configure(move |builder| builder.workers(own.clone()));
    assert!(panic_of(|| replaced.engine()).contains("give your own to `Jobs::workers`"));

    let river = river
        .periodic(
            "ticks",
            IntervalSchedule::new(Duration::from_secs(1)).unwrap(),
            || task("tick"),
        )
        .workers(workers)
        .configure(|builder| builder.queue("default", QueueConfig::new(1)));
    river.client().insert(Plain).await.unwrap();
    queue.river = Some(river);
    queue.start_worker();
    let done = "SELECT kind FROM river_job WHERE state = 'completed' GROUP BY kind HAVING count(*) > 1 OR kind = 'plain'";
    until(async || queue.sql(done).await.len() == 2).await;
    assert_eq!(
        queue
            .sql("SELECT DISTINCT attempted_by[1] FROM river_job WHERE attempt > 0")
            .await
            .len(),
        1
    );
    assert!(queue.log.marks().contains(&"tick".to_owned()));
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn in_a_context_with_both_the_engine_writes() {
    let mut queue = Queue::on_river().await;
    let order = script!(|cx| cx.enqueue("do", task("mail")).await);
    order
        .execute_in(queue.context()().with(queue.jobs.clone()))
        .await
        .unwrap()
        .into_value()
        .unwrap();
    assert_eq!(queue.states().await, "Pending 0");
    queue.river = None;
    assert_eq!(queue.states().await, "");
}
