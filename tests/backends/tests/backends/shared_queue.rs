//! Jobs on the queues that serve many machines.

use std::time::Duration;

use apalis::prelude::{TaskBuilder, TaskSink, WorkerBuilder};
use apalis_postgres::{PgPool, PostgresStorage};
use apalis_redis::RedisStorage;
use cmdx::apalis::{Attempt, Job};
use cmdx::prelude::*;
use cmdx_backend_tests::{Act, Hangs};

use crate::service_url;

macro_rules! acknowledges_retries_and_gives_up {
    ($queue:expr) => {
        let mut queue = $queue;
        for act in ["ok", "refuse", "error"] {
            let job = Job::new(Act(act.to_owned())).with_correlation_id("request-7");
            queue
                .push_task(TaskBuilder::new(job).max_attempts(3).build())
                .await
                .unwrap();
        }
        let (sender, mut ends) = tokio::sync::mpsc::unbounded_channel();
        let handler = move |job: Job<Act>, attempt: Attempt| {
            let sender = sender.clone();
            async move {
                let result = job
                    .run_in(RunContext::new().with(Hangs(false)).with(attempt))
                    .await;
                let end = match &result {
                    Ok(report) => report.correlation_id().unwrap().to_owned(),
                    Err(error) => error.to_string().rsplit(": ").next().unwrap().to_owned(),
                };
                let is_given_up = result
                    .as_ref()
                    .is_err_and(|error| error.is::<apalis::prelude::AbortError>());
                sender
                    .send(if is_given_up {
                        format!("given up: {end}")
                    } else {
                        end
                    })
                    .unwrap();
                result
            }
        };
        let worker = WorkerBuilder::new(format!("worker-{}", fastrand::u64(..))).backend(queue);
        let mut seen = Vec::new();
        tokio::select! {
            end = worker.build(handler).run() => panic!("the worker stopped: {end:?}"),
            () = tokio::time::sleep(Duration::from_secs(120)) => {}
            () = async { while seen.len() < 5 { seen.extend(ends.recv().await) } } => {}
        }
        seen.sort();
        let reset = "connection reset";
        assert_eq!(
            seen,
            [
                reset,
                reset,
                "given up: connection reset",
                "given up: refused",
                "request-7"
            ]
        );
    };
}

fn queue_name() -> String {
    format!("acts-{}", fastrand::u64(..))
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis at CMDX_REDIS_URL"]
async fn on_redis() {
    let connection = apalis_redis::connect(service_url("CMDX_REDIS_URL"))
        .await
        .unwrap();
    // This back end takes up retries at each heartbeat.
    let config = apalis_redis::Config::default()
        .queue(queue_name())
        .heartbeat_interval(Duration::from_secs(1));
    acknowledges_retries_and_gives_up!(RedisStorage::new(connection).with_config(config));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn on_postgres() {
    let pool = PgPool::connect(&service_url("CMDX_POSTGRES_URL"))
        .await
        .unwrap();
    PostgresStorage::setup(&pool).await.unwrap();
    let config = apalis_postgres::Config::default().queue(queue_name());
    acknowledges_retries_and_gives_up!(PostgresStorage::new(&pool).with_config(config));
}
