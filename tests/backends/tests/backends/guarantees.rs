//! The rows of `docs/guarantees.md` that hold within one process, with every column.

use std::panic::AssertUnwindSafe;
use std::path::Path;

use cmdx::middleware::{Idempotent, Timeout, Transaction};
use cmdx::prelude::*;
use cmdx_tests::{Flaky, Log, drop_after};
use futures_util::FutureExt;

use crate::databases::{Database, Driver, ORPHAN, Pool, execute, note, on_sqlx};
use crate::workers::{Queue, task};

on_sqlx!(
    a_rejection_leaves_nothing,
    an_error_leaves_nothing,
    a_panic_leaves_nothing,
    a_timeout_leaves_nothing,
    a_hang_up_leaves_all_or_nothing,
    a_refused_commit_leaves_nothing,
    a_duplicate_repeats_nothing,
    a_failed_undo_is_listed_and_stops_no_other,
);

#[task]
struct Order(&'static str);

#[task]
impl Order {
    register!(middleware, Transaction);
    register!(middleware, Idempotent::key("order").shared());
    register!(middleware, Timeout::secs(600));
    register!(on_success, || Flow::Err(Flaky.into()), if: |task| task.0 == "callback");

    async fn work(&mut self, cx: &mut RunContext, log: Log) -> Flow {
        cx.on_undo(log.later("refunded"));
        cx.on_commit(log.later("mailed"));
        log.push("charged");
        execute(cx, note("order")).await?;
        cx.enqueue("do", task("ship")).await?;
        match self.0 {
            "rejection" => reject!(Flaky),
            "error" => Err(Flaky.into()),
            "panic" => std::panic::resume_unwind(Box::new("boom")),
            "refused commit" => execute(cx, ORPHAN).await,
            "timeout" => {
                cx.set_deadline(cmdx::now());
                std::future::pending().await
            }
            "failed undo" => {
                cx.on_undo(|| Err::<(), _>(Flaky));
                fail!()
            }
            _ => Ok(()),
        }
    }
}

const ALL: &str = "charged mailed; 1 rows, 1 jobs, 1 keys";
const NOTHING: &str = "charged refunded; 0 rows, 0 jobs, 0 keys";

async fn open(driver: Driver) -> Queue {
    let database = Database::alone(driver, 1).await;
    match &database.pool {
        Pool::Sqlite(pool) => Idempotent::setup(pool).await.unwrap(),
        Pool::Postgres(pool) => Idempotent::setup(pool).await.unwrap(),
        Pool::Rusqlite(_) => unreachable!(),
    }
    Queue::on(database).await
}

/// Runs orders, each for at most so many polls. It gives whether they ended, and takes what they left.
async fn left_by(queue: &Queue, ends: &[&'static str], polls: usize) -> (bool, String) {
    let (log, mut has_ended) = (Log::default(), true);
    for end in ends {
        let run = Order(end).execute_in(queue.database.context().with(log.clone()));
        has_ended &= drop_after(polls, AssertUnwindSafe(run).catch_unwind())
            .await
            .is_some();
    }
    log.idle().await;
    let rows = queue.database.take_notes().await.len();
    let jobs = queue.sql("DELETE FROM @jobs RETURNING id").await.len();
    let keys = queue
        .sql("DELETE FROM cmdx_idempotency RETURNING key")
        .await
        .len();
    (
        has_ended,
        format!("{}; {rows} rows, {jobs} jobs, {keys} keys", log.take()),
    )
}

async fn left(driver: Driver, ends: &[&'static str]) -> String {
    left_by(&open(driver).await, ends, usize::MAX).await.1
}

async fn a_rejection_leaves_nothing(driver: Driver) {
    assert_eq!(left(driver, &["rejection"]).await, NOTHING);
}

async fn an_error_leaves_nothing(driver: Driver) {
    assert_eq!(left(driver, &["error"]).await, NOTHING);
    assert_eq!(left(driver, &["callback"]).await, NOTHING);
}

async fn a_panic_leaves_nothing(driver: Driver) {
    assert_eq!(left(driver, &["panic"]).await, NOTHING);
}

async fn a_timeout_leaves_nothing(driver: Driver) {
    assert_eq!(left(driver, &["timeout"]).await, NOTHING);
}

async fn a_refused_commit_leaves_nothing(driver: Driver) {
    assert_eq!(left(driver, &["refused commit"]).await, NOTHING);
}

async fn a_duplicate_repeats_nothing(driver: Driver) {
    assert_eq!(left(driver, &["success", "success"]).await, ALL);
}

async fn a_hang_up_leaves_all_or_nothing(driver: Driver) {
    let queue = open(driver).await;
    for polls in 1.. {
        let (has_ended, left) = left_by(&queue, &["success"], polls).await;
        assert!(
            [ALL, NOTHING, "; 0 rows, 0 jobs, 0 keys"].contains(&&*left),
            "{polls} polls: {left}"
        );
        if has_ended {
            return assert_eq!(left, ALL);
        }
    }
}

async fn a_failed_undo_is_listed_and_stops_no_other(driver: Driver) {
    let queue = open(driver).await;
    assert_eq!(
        left_by(&queue, &["failed undo"], usize::MAX).await.1,
        NOTHING
    );
    let outcome = Order("failed undo")
        .execute_in(queue.context()())
        .await
        .unwrap();
    assert_eq!(outcome.unfinished().len(), 1);
}

#[test]
fn each_test_that_the_page_names_exists() {
    let tests = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests");
    let files = [tests.join("backends"), tests]
        .into_iter()
        .flat_map(|folder| folder.read_dir().unwrap());
    let source = String::from_iter(
        files.filter_map(|file| std::fs::read_to_string(file.unwrap().path()).ok()),
    );
    let rows = include_str!("../../../../docs/guarantees.md")
        .lines()
        .filter(|line| line.starts_with("| A "));
    let names = Vec::from_iter(rows.flat_map(|row| {
        row.rsplit('|')
            .nth(1)
            .unwrap()
            .split('`')
            .skip(1)
            .step_by(2)
    }));
    let missing = Vec::from_iter(
        names
            .iter()
            .filter(|name| !source.contains(&format!("fn {name}("))),
    );
    assert!(names.len() > 10 && missing.is_empty(), "{missing:?}");
}
