//! Which ends cost a job an attempt, how long the worker waits, and what a payload may hold.

use std::time::Duration;

use apalis::prelude::{AbortError, BoxDynError};
use cmdx::apalis::Job;
use cmdx::middleware::RateLimit;
use cmdx::prelude::*;
use cmdx_tests::{Flaky, mark, trace};
use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::time::Instant;

#[task]
#[derive(Clone, Serialize, Deserialize)]
struct Mail(String, u128, Value);

#[task]
impl Mail {
    register!(middleware, RateLimit::new(1, Duration::from_secs(600)), if: |task| task.0 == "limited");

    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        mark(self.1.to_string());
        match &*self.0 {
            "rejected" => reject!(Flaky),
            "stuck" => cx.on_undo(|| Err::<(), _>(Flaky)),
            "fault" => {}
            _ => return Ok(()),
        }
        Err(Flaky.into())
    }
}

/// The job as a worker gets it.
fn delivered(end: &str, id: u128, body: Value) -> Job<Mail> {
    serde_json::from_slice(&serde_json::to_vec(&Job::new(Mail(end.into(), id, body))).unwrap())
        .unwrap()
}

fn is_given_up(result: Result<Report, BoxDynError>) -> bool {
    result.unwrap_err().is::<AbortError>()
}

#[tokio::test(start_paused = true)]
async fn being_throttled_costs_no_attempt_however_long_it_lasts() {
    let started = Instant::now();
    let ends = join_all((0..30).map(|id| delivered("limited", id, Value::Null).run())).await;
    assert!(ends.iter().all(Result::is_ok) && started.elapsed().as_secs() >= 29 * 600);
}

#[tokio::test(start_paused = true)]
async fn each_fault_of_a_job_waits_longer() {
    let mut pauses = Vec::new();
    for id in [1; 10].into_iter().chain([2]) {
        let started = Instant::now();
        assert!(!is_given_up(
            delivered("fault", id, Value::Null).run().await
        ));
        pauses.push(started.elapsed().as_millis());
    }
    assert!(
        pauses[..9].is_sorted_by(|a, b| a < b) && pauses[10] <= 251,
        "{pauses:?}"
    );
    assert!((60_000..=60_001).contains(&pauses[9]));
}

#[tokio::test(start_paused = true)]
async fn a_rejection_or_an_unfinished_undo_is_given_up_even_under_a_retry_layer() {
    for end in ["rejected", "stuck"] {
        let job = delivered(end, 7, Value::Null);
        assert!(is_given_up(job.clone().run().await) && is_given_up(job.run().await));
        assert_eq!(trace(), "7");
    }
}

#[tokio::test]
async fn a_wide_number_survives_and_no_depth_stops_the_decoder() {
    let nested = |levels| (0..levels).fold(json!("[\"["), |inner, _| Value::Array(vec![inner]));
    assert!(delivered("", u128::MAX, nested(250)).run().await.is_ok());
    assert_eq!(trace(), u128::MAX.to_string());
    assert!(is_given_up(delivered("", 0, nested(300)).run().await));
    let abyss = format!(
        r#"{{"version":1,"task":{}{}}}"#,
        "[".repeat(1 << 20),
        "]".repeat(1 << 20)
    );
    assert!(is_given_up(
        serde_json::from_str::<Job<Mail>>(&abyss)
            .unwrap()
            .run()
            .await
    ));
}

#[tokio::test]
async fn a_job_can_be_read_through_any_deserializer() {
    #[derive(Deserialize)]
    #[serde(untagged)]
    enum Buffered {
        Job(Job<Mail>),
    }

    let json = json!(Job::new(Mail(String::new(), 1, Value::Null)));
    let Buffered::Job(buffered) = serde_json::from_value(json.clone()).unwrap();
    for job in [buffered, serde_json::from_value(json).unwrap()] {
        assert!(job.run().await.is_ok());
    }
}
