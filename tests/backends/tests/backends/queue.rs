use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::Duration;

use apalis::prelude::{TaskBuilder, TaskSink};
use apalis_sqlite::{SqlitePool, SqliteStorage};
use cmdx::apalis::Job;
use cmdx::middleware::Correlator;
use cmdx_backend_tests::{Act, Hangs, config, open, serve};
use serde_json::{Value, json};

use crate::Process;

async fn push(pool: &SqlitePool, payload: Value) {
    let mut queue = SqliteStorage::new(pool).with_config(config());
    queue
        .push_task(TaskBuilder::new(payload).max_attempts(3).build())
        .await
        .unwrap();
}

fn job(act: &str) -> Value {
    json!(Correlator::scope("request-7", || Job::new(Act(
        act.to_owned()
    ))))
}

/// Each job's status, attempts and result, in the order pushed, once none can run again.
async fn finished(pool: &SqlitePool) -> Vec<(String, i64, String)> {
    for _ in 0..1200 {
        let query = "SELECT status, attempts, coalesce(last_result, '') FROM Jobs ORDER BY rowid";
        let jobs: Vec<(String, i64, String)> = sqlx::query_as(query).fetch_all(pool).await.unwrap();
        if jobs.iter().all(|(status, attempts, _)| {
            matches!(
                (&**status, attempts),
                ("Done" | "Killed", _) | ("Failed", 3)
            )
        }) {
            return jobs;
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    panic!("the jobs did not finish");
}

#[test]
fn the_payload_is_version_1() {
    assert_eq!(
        job("ok"),
        json!({ "version": 1, "correlation_id": "request-7", "task": "ok" })
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn each_end_of_a_run_maps_to_the_queue() {
    let directory = tempfile::tempdir().unwrap();
    let pool = open(&directory.path().join("queue.db")).await.unwrap();
    let cases = [
        (job("ok"), true, 1, r#""correlation_id":"request-7""#),
        (job("skip"), true, 1, "not needed"),
        (job("refuse"), false, 1, "refused"),
        (job("wait"), false, 3, "too soon"),
        (job("error"), false, 3, "connection reset"),
        (job("raise"), false, 3, "the hook broke"),
        (job("forget"), false, 1, "did not yield"),
        (
            json!({ "version": 1, "task": 7 }),
            false,
            1,
            "cannot be read: invalid type, expected a string",
        ),
        (
            json!({ "version": 2, "task": "ok" }),
            false,
            1,
            "format version 2",
        ),
    ];
    for (payload, ..) in &cases {
        push(&pool, payload.clone()).await;
    }
    let jobs = tokio::select! {
        jobs = finished(&pool) => jobs,
        end = serve("worker".into(), pool.clone(), Hangs(false)) => panic!("the worker stopped: {end:?}"),
    };
    assert_eq!(jobs.len(), cases.len());
    for ((payload, is_done, attempts, text), job) in cases.iter().zip(jobs) {
        assert!(
            (job.0 == "Done") == *is_done && job.1 == *attempts && job.2.contains(text),
            "{payload}: {job:?}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn killing_a_worker_in_the_middle_of_a_job_loses_none() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("queue.db");
    let pool = open(&path).await.unwrap();
    for n in 0..20 {
        push(&pool, job(&n.to_string())).await;
    }
    let start = |name| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_worker"));
        Process(
            command
                .arg(&path)
                .arg(name)
                .stdout(Stdio::piped())
                .spawn()
                .unwrap(),
        )
    };
    let mut doomed = start("doomed");
    let mut line = String::new();
    BufReader::new(doomed.0.stdout.as_mut().unwrap())
        .read_line(&mut line)
        .unwrap();
    assert!(line.starts_with("started"), "{line}");
    let _survivor = start("survivor");
    drop(doomed);

    let statuses: Vec<_> = finished(&pool).await.into_iter().map(|job| job.0).collect();
    assert_eq!(statuses, ["Done"; 20]);
}
