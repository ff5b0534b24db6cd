//! The rules for `on_undo_durably`. `kills.rs` has real crashes.

use std::time::Duration;

use cmdx::middleware::Transaction;
use cmdx::prelude::*;
use cmdx_tests::{Flaky, Log};
use tokio::sync::watch::Receiver;

use crate::databases::{Database, Driver, ORPHAN, execute, note, on_sqlx};
use crate::workers::{Do, Queue, Script, open_jobs, script, task, until};

on_sqlx!(
    it_says_what_is_missing_before_the_effect,
    with_no_crash_it_acts_as_on_undo_does,
    an_undo_in_the_transaction_stands_or_falls_with_it,
    a_failing_undo_is_retried_until_it_is_stuck,
    a_discarded_attempts_undo_stays_due_after_the_commit,
    a_users_own_commit_deletes_the_jobs,
    the_worker_leaves_an_open_transaction_alone,
    the_worker_runs_undos_last_first,
    the_first_name_is_written_and_all_are_read,
    a_full_pool_can_still_write_its_undos,
    undos_in_format_version_1_are_run_or_cancelled,
);

/// Registers undos, and then loses the run as a crash would: its transaction ends, and nothing is undone.
pub async fn crash_after(queue: &Queue, texts: &'static [&'static str]) {
    let order = script!(|cx| {
        for text in texts {
            cx.on_undo_durably(task(text)).await?;
        }
        fail!()
    });
    // Each undo fails in the process, since this context lacks the log.
    let cx = queue.database.context().with(queue.engine());
    assert_eq!(
        order.execute_in(cx).await.unwrap().unfinished().len(),
        texts.len()
    );
}

async fn it_says_what_is_missing_before_the_effect(driver: Driver) {
    let (queue, other) = (Queue::new(driver).await, Database::alone(driver, 1).await);
    let (jobs, bare) = (queue.jobs.clone(), || queue.database.context());
    let order = || script!(|cx| cx.on_undo_durably(task("refund")).await);
    let late = script!(
        [jobs] | cx | {
            cx.insert(jobs);
            cx.on_undo_durably(task("refund")).await
        }
    );
    let nested = Script::new(move |cx| order().nest(cx)).under(None);
    let unregistered = open_jobs(&queue.database.pool).await.unwrap();
    for (script, cx, missing) in [
        (order(), bare(), "has no `Jobs`"),
        (order(), bare().with(unregistered), "Do` is not registered"),
        (
            order().under(None),
            queue.context()(),
            "no open `Transaction`",
        ),
        (
            order().under(Some(Transaction::default().read_only())),
            queue.context()(),
            "read-only",
        ),
        (
            order().under(Some(other.pool.transaction())),
            queue.context()(),
            "not on the database",
        ),
        (nested, queue.context()(), "not the outermost run's"),
        (late, bare(), "not yet in the context"),
    ] {
        let outcome = script.execute_in(cx).await.unwrap();
        assert!(
            outcome.reason().unwrap().contains(missing),
            "{:?}",
            outcome.reason()
        );
    }
    assert_eq!((queue.undos().await, &*queue.log.take()), (0, ""));
}

async fn with_no_crash_it_acts_as_on_undo_does(driver: Driver) {
    let mut queue = Queue::new(driver).await;
    let order = |end: &'static str| {
        script!(|cx| {
            let step = |text: &'static str| script!(|cx| cx.on_undo_durably(task(text)).await);
            cx.on_undo_durably(task("own")).await?;
            step("step").nest(cx).await?;
            cx.join_async((step("left").under(None), step("right").under(None)))
                .await?;
            match end {
                "fail" => fail!(),
                "refused commit" => execute(cx, ORPHAN).await,
                // Neither a `search_path` nor a temporary table may hide the markers.
                _ => execute(cx, "CREATE TEMPORARY TABLE cmdx_undo_markers (id TEXT)").await,
            }
        })
    };
    assert!(queue.run(order("fail")).await.unfinished().is_empty());
    assert_eq!(
        (&*queue.log.take(), queue.undos().await),
        ("right left step own", 0)
    );
    order("refused commit")
        .execute_in(queue.context()())
        .await
        .map(drop)
        .unwrap_err();
    assert_eq!(
        (&*queue.log.take(), queue.undos().await),
        ("right left step own", 0)
    );

    let order = script!(|cx| {
        order("commit").nest(cx).await?;
        Ok(())
    });
    queue.run(order).await.into_value().unwrap();
    assert_eq!(queue.undos().await, 4);
    assert_eq!(queue.recover().await, "");
}

async fn an_undo_in_the_transaction_stands_or_falls_with_it(driver: Driver) {
    let mut queue = Queue::new(driver).await;
    for commits in [true, false] {
        let order = script!(|cx| {
            let step = script!(|cx| {
                cx.on_undo_durably(task("write")).await?;
                fail!()
            });
            let _ = cx.run_async(step).await?;
            if commits { Ok(()) } else { fail!() }
        });
        assert_eq!(queue.run(order).await.unfinished().is_empty(), commits);
        assert_eq!(
            queue.recover().await,
            if commits { "write" } else { "write write" }
        );
        assert_eq!(queue.database.take_notes().await, ["undone"]);
    }
}

async fn a_failing_undo_is_retried_until_it_is_stuck(driver: Driver) {
    let mut queue = Queue::new(driver).await;
    crash_after(&queue, &["fine"]).await;
    assert_eq!(
        queue
            .undo_sql("SELECT CAST(max_attempts AS TEXT) FROM @jobs")
            .await,
        ["25"]
    );
    assert_eq!(queue.recover().await, "fine");

    queue.jobs = queue.jobs.undo_attempts(2);
    crash_after(&queue, &["refuse"]).await;
    queue.start_worker();
    until(async || !queue.jobs.stuck().await.unwrap().is_empty()).await;
    let stuck = queue.jobs.stuck().await.unwrap().remove(0);
    assert_eq!(
        (stuck.name(), stuck.is_undo(), &*queue.log.take()),
        ("undo", true, "refuse refuse")
    );
    assert!(queue.jobs.dismiss(stuck.id()).await.unwrap());
    assert_eq!(queue.undos().await, 0);
}

async fn a_discarded_attempts_undo_stays_due_after_the_commit(driver: Driver) {
    let mut queue = Queue::new(driver).await;
    let order = script!(|cx| {
        cx.on_undo_durably(task(["first", "second"][cx.retries() as usize]))
            .await?;
        if cx.retries() == 0 {
            return Err(Flaky.into());
        }
        // This undo fails in the process, both times, since the log is gone.
        cx.remove::<Log>();
        let step = script!(|cx| {
            cx.on_undo_durably(task("discarded")).await?;
            fail!()
        });
        let _ = cx.run_async(step).await?;
        execute(cx, note("saved")).await
    });
    assert!(queue.run(order).await.is_success());
    assert_eq!(queue.recover().await, "first discarded");
    assert_eq!(queue.database.take_notes().await, ["saved"]);
}

async fn a_users_own_commit_deletes_the_jobs(driver: Driver) {
    let mut queue = Queue::new(driver).await;
    let order = script!(|cx| {
        cx.on_undo_durably(task("before")).await?;
        cx.commit();
        cx.on_undo_durably(task("after")).await?;
        fail!()
    });
    let _ = queue.run(order).await;
    assert_eq!((queue.undos().await, &*queue.recover().await), (0, "after"));
}

async fn the_worker_leaves_an_open_transaction_alone(driver: Driver) {
    let mut queue = Queue::new(driver).await;
    queue.start_worker();
    let order = script!(|cx| {
        // A rollback to a savepoint must not free the operation's lock.
        let _ = cx
            .run_async(script!(|cx| cx
                .on_undo_durably(task("step"))
                .await
                .and(Err("failed".into()))))
            .await?;
        cx.on_undo_durably(task("refund")).await?;
        Ok(cx
            .require_mut::<Receiver<bool>>()?
            .wait_for(|is_open| *is_open)
            .await
            .map(drop)?)
    });
    let (outcome, ()) = tokio::join!(queue.run(order), async {
        let looked_at = "SELECT id FROM @jobs WHERE lock_at IS NOT NULL";
        until(async || {
            queue.log.marks() == ["step"] && !queue.undo_sql(looked_at).await.is_empty()
        })
        .await;
        tokio::time::sleep(Duration::from_secs(1)).await;
        queue.gate.send_replace(true);
    });
    assert!(outcome.is_success());
    assert_eq!(queue.recover().await, "step");
}

/// Ends the connection of each transaction that commits a note, with no answer.
pub const DIE_AT_COMMIT: &str = "CREATE FUNCTION die() RETURNS trigger AS 'BEGIN PERFORM pg_terminate_backend(pg_backend_pid()); RETURN NEW; END' LANGUAGE plpgsql;
        CREATE CONSTRAINT TRIGGER die AFTER INSERT ON notes INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION die()";

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn after_a_commit_of_unknown_fate_the_worker_finds_out() {
    let mut queue = Queue::new(Driver::Postgres).await;
    queue.database.pool.execute(DIE_AT_COMMIT).await;
    let order = script!(|cx| {
        cx.on_undo_durably(task("refund")).await?;
        execute(cx, note("lost")).await
    });
    order
        .execute_in(queue.context()())
        .await
        .map(drop)
        .unwrap_err();
    assert_eq!(queue.log.take(), "");
    assert_eq!(queue.recover().await, "refund");
}

async fn the_worker_runs_undos_last_first(driver: Driver) {
    let mut queue = Queue::new(driver).await;
    crash_after(&queue, &["first", "undoing", "hold"]).await;
    queue.start_worker();
    until(async || !queue.log.marks().is_empty()).await;
    tokio::time::sleep(Duration::from_millis(1500)).await;
    assert_eq!(queue.log.marks(), ["hold"]);
    queue.gate.send_replace(true);
    assert_eq!(queue.recover().await, "hold undoing first");
}

async fn the_first_name_is_written_and_all_are_read(driver: Driver) {
    let mut queue = Queue::new(driver).await;
    let old = queue.jobs.clone();
    let blank = open_jobs(&queue.database.pool).await.unwrap();
    let new = blank
        .undo::<Do>("renamed")
        .undo::<Do>("undo")
        .undo_delay(Duration::ZERO);
    queue.jobs = new.clone();
    crash_after(&queue, &["by the new release"]).await;

    queue.jobs = old;
    let left =
        "SELECT id FROM @jobs WHERE status = 'Pending' AND attempts = 0 AND lock_at IS NOT NULL";
    queue.start_worker();
    until(async || !queue.undo_sql(left).await.is_empty()).await;
    queue.kill_workers().await;
    crash_after(&queue, &["by the old release"]).await;

    queue.jobs = new;
    let log = queue.recover().await;
    assert!(
        log.contains("by the new release") && log.contains("by the old release"),
        "{log}"
    );
}

async fn a_full_pool_can_still_write_its_undos(driver: Driver) {
    let mut queue = Queue::on(Database::alone(driver, 2).await).await;
    let orders = (0..32).map(|_| queue.run(script!(|cx| cx.on_undo_durably(task("refund")).await)));
    let outcomes = futures_util::future::join_all(orders).await;
    assert!(outcomes.iter().all(|outcome| outcome.is_success()));
    assert_eq!(queue.recover().await, "");
}

/// The rows are as `docs/formats.md` describes them. Never edit them: every release must read them.
async fn undos_in_format_version_1_are_run_or_cancelled(driver: Driver) {
    let mut queue = Queue::new(driver).await;
    for (id, key) in [
        ("first", "01MANKXZWEPTSYSM8T7F78F0GN0000000000"),
        ("second", "01MANKXZWEPTSYSM8T7F78F0GN0000000001"),
        ("committed", "01MANKY0FGB86QFSV8HWB1X9PY0000000000"),
    ] {
        let payload =
            format!(r#"{{"version":1,"correlation_id":"7","undo":"undo","task":"{id}"}}"#);
        let insert = format!(
            "INSERT INTO @jobs (id, job_type, job, idempotency_key, max_attempts, run_at)
            VALUES ('{id}', 'cmdx:undo', '{payload}', '{key}', 25, {})",
            queue.ago(60)
        );
        queue.undo_sql(&insert).await;
    }
    queue
        .sql("INSERT INTO @cmdx_undo_markers (id) VALUES ('committed')")
        .await;
    assert_eq!(queue.recover().await, "second first");
}
