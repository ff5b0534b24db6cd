//! The race between a commit and a worker for each durable undo, and the worker's side of it.

use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use cmdx::middleware::{Isolation, Transaction};
use cmdx::prelude::*;
use cmdx_tests::{Flaky, Log};
use sqlx::SqlitePool;

use crate::databases::{Driver, Pool, execute, note, on_sqlx};
use crate::durable_undo::crash_after;
use crate::workers::{Do, Queue, open_jobs, script, task, until};

on_sqlx!(
    a_commit_that_loses_or_finds_the_job_gone_rolls_back_as_expired,
    a_worker_that_wins_but_finds_the_job_gone_runs_nothing,
    an_undo_that_a_worker_owns_stops_no_retry,
    an_unknown_undo_spends_no_attempt_and_keeps_the_order,
    one_turn_recovers_all_of_an_operations_undos,
    a_run_that_goes_on_after_a_failed_write_does_not_commit,
);

async fn a_commit_that_loses_or_finds_the_job_gone_rolls_back_as_expired(driver: Driver) {
    let queue = Queue::new(driver).await;
    for level in [
        Isolation::ReadCommitted,
        Isolation::RepeatableRead,
        Isolation::Serializable,
    ] {
        for is_taken in [true, false] {
            let (undos, pool) = (queue.undos.clone(), queue.database.pool.clone());
            let jobs = queue.qualify("@jobs");
            let fences = queue.qualify("@cmdx_undo_fences");
            let order = script!(
                [undos, pool, jobs, fences] | cx | {
                    execute(cx, note("saved")).await?;
                    cx.on_undo_durably(task("refund")).await?;
                    let id = undos
                        .strings(format!("SELECT id FROM {jobs}"))
                        .await
                        .remove(0);
                    let take = format!("INSERT INTO {fences} (id, state) VALUES ('{id}', 'taken')");
                    match (is_taken, driver) {
                        (true, Driver::Postgres) => pool.execute(take).await,
                        (true, _) => execute(cx, take).await?,
                        (false, _) => undos.execute(format!("DELETE FROM {jobs}")).await,
                    }
                    Ok(())
                }
            );
            let order = order.under(Some(Transaction::default().isolation(level)));
            let error = order
                .execute_in(queue.context()())
                .await
                .map(drop)
                .unwrap_err();
            assert_eq!(
                (error.code(), error.verdict()),
                (Some("expired"), cmdx::Verdict::Fault),
                "{level:?} {error}"
            );
            assert_eq!(
                (queue.database.take_notes().await.len(), &*queue.log.take()),
                (0, "refund")
            );
        }
    }
}

/// A sweep has deleted the job and its commit's row since this worker read the job.
async fn a_worker_that_wins_but_finds_the_job_gone_runs_nothing(driver: Driver) {
    let queue = Queue::new(driver).await;
    let mut undo = cmdx::jobs::StoredJob::default();
    (undo.id, undo.operation) = ("swept".into(), Some("01MANKXZWEPTSYSM8T7F78F0GN".into()));
    undo.payload = br#"{"version":1,"undo":"undo","task":"refund"}"#.into();
    let end = queue.jobs.engine().run(&undo, &queue.context()).await;
    assert_eq!(
        (end, &*queue.log.take()),
        (cmdx::jobs::End::Done(().into()), "")
    );
}

async fn an_undo_that_a_worker_owns_stops_no_retry(driver: Driver) {
    let queue = Queue::new(driver).await;
    for (is_durable, retries, verdict) in [
        (true, 1, cmdx::Verdict::Fault),
        (false, 0, cmdx::Verdict::Final),
    ] {
        let order = script!(|cx| {
            match is_durable {
                true => cx.on_undo_durably(task("error")).await?,
                false => cx.on_undo(task("error")),
            }
            Err(Flaky.into())
        });
        let outcome = queue.run(order).await;
        assert_eq!(
            (outcome.retries(), outcome.unfinished().len()),
            (retries, retries as usize + 1)
        );
        assert_eq!(outcome.strict().unwrap_err().verdict(), verdict);
    }
}

async fn an_unknown_undo_spends_no_attempt_and_keeps_the_order(driver: Driver) {
    #[task]
    #[derive(serde::Serialize, serde::Deserialize)]
    struct Recall;

    #[task]
    impl Recall {
        async fn work(&mut self, log: Log) {
            log.push("recall");
        }
    }

    let mut queue = Queue::new(driver).await;
    let old = queue.jobs.clone();
    queue.jobs = queue.jobs.undo::<Recall>("recall").undo_attempts(1);
    let order = script!(|cx| {
        cx.on_undo_durably(task("first")).await?;
        cx.on_undo_durably(Recall).await?;
        cx.on_undo_durably(task("last")).await?;
        fail!()
    });
    let _ = order
        .execute_in(queue.database.context().with(queue.jobs.clone()))
        .await;
    let new = std::mem::replace(&mut queue.jobs, old.clone());
    queue.start_worker();
    until(async || queue.undos().await == 2).await;
    tokio::time::sleep(Duration::from_secs(2)).await;
    queue.kill_workers().await;
    queue.jobs = new;
    assert_eq!(
        (old.stuck().await.unwrap().len(), &*queue.log.take()),
        (0, "last")
    );
    assert_eq!(queue.recover().await, "recall first");
}

async fn one_turn_recovers_all_of_an_operations_undos(driver: Driver) {
    let mut queue = Queue::new(driver).await;
    let texts: Vec<&'static str> = (0..120).map(|number| &*number.to_string().leak()).collect();
    crash_after(&queue, texts.clone().leak()).await;
    // Only the last is due, so no other gets a turn of its own.
    let tomorrow = if driver == Driver::Postgres {
        "now() + interval '1 day'"
    } else {
        "unixepoch() + 86400"
    };
    queue
        .undo_sql(&format!(
            "UPDATE @jobs SET run_at = {tomorrow} WHERE id < (SELECT max(id) FROM @jobs)"
        ))
        .await;
    assert_eq!(
        queue.recover().await,
        Vec::from_iter(texts.into_iter().rev()).join(" ")
    );
}

async fn a_run_that_goes_on_after_a_failed_write_does_not_commit(driver: Driver) {
    let queue = Queue::new(driver).await;
    queue.undo_sql("ALTER TABLE @jobs RENAME TO hidden").await;
    let order = script!(|cx| {
        assert!(cx.on_undo_durably(task("refund")).await.is_err());
        execute(cx, note("saved")).await
    });
    let error = order
        .execute_in(queue.context()())
        .await
        .map(drop)
        .unwrap_err();
    assert!(
        error
            .to_string()
            .contains("went on after `on_undo_durably` had failed"),
        "{error}"
    );
    assert_eq!(queue.database.take_notes().await, [""; 0]);
}

#[tokio::test]
async fn the_undos_of_a_file_that_is_older_than_its_database_are_stuck() {
    let (mut queue, copies) = (
        Queue::new(Driver::Sqlite).await,
        tempfile::tempdir().unwrap(),
    );
    let copy = copies.path().join("copy.db").display().to_string();
    queue
        .run(script!(|cx| cx.on_undo_durably(task("refund")).await))
        .await
        .into_value()
        .unwrap();
    queue
        .undo_sql(&format!("VACUUM INTO '{copy}.cmdx-undo'"))
        .await;
    assert_eq!(queue.recover().await, "");
    queue.sql(&format!("VACUUM INTO '{copy}'")).await;

    let pool = Pool::Sqlite(SqlitePool::connect(&copy).await.unwrap());
    let jobs = open_jobs(&pool).await.unwrap().undo::<Do>("undo");
    jobs.run_until(
        queue.context(),
        tokio::time::sleep(Duration::from_millis(500)),
    )
    .await;
    let stuck = jobs.stuck().await.unwrap().remove(0);
    assert!(stuck.error().contains("older than its database") && queue.log.take().is_empty());
    assert!(jobs.retry(stuck.id()).await.unwrap());
    assert!(
        open_jobs(&pool)
            .await
            .unwrap()
            .stuck()
            .await
            .unwrap()
            .is_empty()
    );
}

#[tokio::test]
async fn the_undo_file_has_its_databases_permissions_and_options_and_the_fence_is_synced() {
    let files = tempfile::tempdir().unwrap();
    let (path, undos) = (
        files.path().join("shop.db"),
        files.path().join("shop.db.cmdx-undo"),
    );
    std::fs::write(&path, "").unwrap();
    std::fs::set_permissions(&path, PermissionsExt::from_mode(0o640)).unwrap();
    let options = sqlx::sqlite::SqliteConnectOptions::new()
        .filename(&path)
        .page_size(8192);
    let lax = sqlx::sqlite::SqlitePoolOptions::new().after_connect(|own, _| {
        Box::pin(async move {
            sqlx::query("PRAGMA synchronous = OFF")
                .execute(own)
                .await
                .map(drop)
        })
    });
    let pool = Pool::Sqlite(lax.connect_lazy_with(options));
    let jobs = open_jobs(&pool).await.unwrap().undo::<Do>("undo");
    assert_eq!(
        undos.metadata().unwrap().permissions().mode() & 0o777,
        0o640
    );
    let file = Pool::Sqlite(SqlitePool::connect(undos.to_str().unwrap()).await.unwrap());
    assert_eq!(
        file.strings("SELECT CAST(page_size AS TEXT) FROM pragma_page_size")
            .await,
        ["8192"]
    );

    pool.execute(
        "CREATE TABLE seen (level TEXT); CREATE TRIGGER see AFTER INSERT ON cmdx_undo_probes
        BEGIN INSERT INTO seen SELECT * FROM pragma_synchronous; END",
    )
    .await;
    let order = script!(|cx| cx.on_undo_durably(task("refund")).await);
    order
        .execute_in(pool.context().with(jobs.clone()))
        .await
        .unwrap()
        .into_value()
        .unwrap();
    jobs.engine().sweep().await.unwrap();
    assert_eq!(pool.strings("SELECT level FROM seen").await, ["2"]);
}
