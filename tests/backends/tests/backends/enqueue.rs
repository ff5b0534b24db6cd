//! Jobs and killed processes, on each queue.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use apalis::prelude::TaskSink;
use cmdx::apalis::Job;
use cmdx_backend_tests::Act;
use serde_json::{Value, json};

use crate::{Process, service_url};

struct Worker(#[expect(dead_code)] Process, Receiver<String>);

impl Worker {
    fn start(url: &str, queue: &str, name: &str) -> Self {
        let mut command = Command::new(env!("CARGO_BIN_EXE_shared_worker"));
        let mut child = command
            .args([url, queue, name])
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let (stdout, (sender, lines)) = (BufReader::new(child.stdout.take().unwrap()), channel());
        std::thread::spawn(move || {
            stdout
                .lines()
                .map_while(Result::ok)
                .try_for_each(|line| sender.send(line))
        });
        Self(Process(child), lines)
    }

    fn line(&self) -> String {
        self.1.recv_timeout(Duration::from_secs(120)).unwrap()
    }
}

fn queue_name() -> String {
    format!("acts-{}", fastrand::u64(..))
}

fn a_job_exists_exactly_if_its_commit_does(url: &str) -> String {
    let queue = queue_name();
    assert_eq!(Worker::start(url, &queue, "producer").line(), "produced");
    assert_eq!(Worker::start(url, &queue, "worker").line(), "committed");
    queue
}

#[tokio::test]
async fn an_enqueued_job_outlives_its_process_on_sqlite() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("queue.db");
    a_job_exists_exactly_if_its_commit_does(path.to_str().unwrap());
    let pool = cmdx_backend_tests::open(&path).await.unwrap();
    assert_eq!(
        sqlx::query_scalar("SELECT count(*) FROM Jobs")
            .fetch_one(&pool)
            .await
            .ok(),
        Some(1_i64)
    );
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn an_enqueued_job_outlives_its_process_on_postgres() {
    let url = service_url("CMDX_POSTGRES_URL");
    let count = sqlx::query_scalar("SELECT count(*) FROM apalis.jobs WHERE job_type = $1");
    let count = count.bind(a_job_exists_exactly_if_its_commit_does(&url));
    assert_eq!(
        count
            .fetch_one(&sqlx::PgPool::connect(&url).await.unwrap())
            .await
            .ok(),
        Some(1_i64)
    );
}

/// Good jobs, then one that does not fit and one that is too deep for any parser.
fn payloads() -> Vec<Value> {
    let good =
        (0..5).map(|n| json!(Job::new(Act(n.to_string())).with_correlation_id(format!("job-{n}"))));
    let deep = (0..400).fold(Value::Null, |inner, _| Value::Array(vec![inner]));
    good.chain([
        json!({ "version": 1, "task": 7 }),
        json!({ "version": 1, "task": deep }),
    ])
    .collect()
}

fn a_killed_worker_loses_none_and_no_payload_stops_the_next(url: &str, queue: &str) {
    let doomed = Worker::start(url, queue, "doomed");
    while !doomed.line().starts_with("started") {}
    drop(doomed);
    let (survivor, mut done) = (
        Worker::start(url, queue, "survivor"),
        std::collections::BTreeSet::new(),
    );
    while done.len() < 5 {
        done.extend(Some(survivor.line()).filter(|line| !line.contains("cannot be read")));
    }
    assert_eq!(
        Vec::from_iter(done),
        ["job-0", "job-1", "job-2", "job-3", "job-4"]
    );
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn a_worker_is_killed_on_postgres() {
    let (url, name) = (service_url("CMDX_POSTGRES_URL"), queue_name());
    let pool = sqlx::PgPool::connect(&url).await.unwrap();
    apalis_postgres::PostgresStorage::setup(&pool)
        .await
        .unwrap();
    let mut queue = apalis_postgres::PostgresStorage::new(&pool)
        .with_config(apalis_postgres::Config::default().queue(&*name));
    queue.push_bulk(payloads()).await.unwrap();
    a_killed_worker_loses_none_and_no_payload_stops_the_next(&url, &name);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis at CMDX_REDIS_URL"]
async fn a_worker_is_killed_on_redis() {
    let (url, name) = (service_url("CMDX_REDIS_URL"), queue_name());
    let queue = apalis_redis::RedisStorage::new(apalis_redis::connect(&*url).await.unwrap());
    queue
        .with_config(apalis_redis::Config::default().queue(&*name))
        .push_bulk(payloads())
        .await
        .unwrap();
    a_killed_worker_loses_none_and_no_payload_stops_the_next(&url, &name);
}
