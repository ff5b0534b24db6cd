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
    let ends =
        join_all((0..30).map(|id| delivered("limited", id, Value::Null).run_in(RunContext::new())))
            .await;
    assert!(ends.iter().all(Result::is_ok) && started.elapsed().as_secs() >= 29 * 600);
}

#[tokio::test(start_paused = true)]
async fn each_fault_of_a_job_waits_longer() {
    let mut pauses = Vec::new();
    for id in [1; 10].into_iter().chain([2]) {
        let started = Instant::now();
        assert!(!is_given_up(
            delivered("fault", id, Value::Null)
                .run_in(RunContext::new())
                .await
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
        assert!(
            is_given_up(job.clone().run_in(RunContext::new()).await)
                && is_given_up(job.run_in(RunContext::new()).await)
        );
        assert_eq!(trace(), "7");
    }
}

#[tokio::test]
async fn a_wide_number_survives_and_no_depth_stops_the_decoder() {
    let nested = |levels| (0..levels).fold(json!("[\"["), |inner, _| Value::Array(vec![inner]));
    assert!(
        delivered("", u128::MAX, nested(250))
            .run_in(RunContext::new())
            .await
            .is_ok()
    );
    assert_eq!(trace(), u128::MAX.to_string());
    assert!(is_given_up(
        delivered("", 0, nested(300))
            .run_in(RunContext::new())
            .await
    ));
    let abyss = format!(
        r#"{{"version":1,"task":{}{}}}"#,
        "[".repeat(1 << 20),
        "]".repeat(1 << 20)
    );
    assert!(is_given_up(
        serde_json::from_str::<Job<Mail>>(&abyss)
            .unwrap()
            .run_in(RunContext::new())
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
        assert!(job.run_in(RunContext::new()).await.is_ok());
    }
}

#[task]
#[derive(Serialize, Deserialize)]
struct Broadcast(Vec<u32>);

#[task]
impl Broadcast {
    register!(middleware, async |task, cx, next| {
        task.0.push(9);
        next.run(task, cx).await.map(drop)
    });
    register!(middleware, RateLimit::new(1, Duration::from_secs(1)));

    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        mark(format!("{:?}", self.0));
        for _ in 0..self.0[0] {
            cx.step_async(Text).await?;
        }
        Ok(())
    }
}

#[task]
struct Text;

#[task]
impl Text {
    register!(middleware, RateLimit::new(1, Duration::from_secs(1)));
    async fn work(&mut self) {}
}

fn through_a_queue<T: Serialize + serde::de::DeserializeOwned>(task: T) -> Job<T> {
    serde_json::from_value(json!(Job::new(task))).unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_throttled_job_starts_from_its_payload_and_a_limit_inside_work_is_a_fault() {
    for _ in 0..2 {
        through_a_queue(Broadcast(vec![0]))
            .run_in(RunContext::new())
            .await
            .unwrap();
        assert_eq!(trace(), "[0, 9]");
    }
    assert!(!is_given_up(
        through_a_queue(Broadcast(vec![2]))
            .run_in(RunContext::new())
            .await
    ));
    assert_eq!(trace(), "[2, 9]");
}

#[task]
#[derive(Serialize, Deserialize)]
struct Answer(String, Value);

#[task]
impl Answer {
    async fn work(&mut self) -> Flow {
        match &*self.0 {
            "skip" => skip!("a\0b", more: json!({ "\0": ["\0"] })),
            "fail" => fail!("a\0b"),
            "fault" => Err("a\0b".into()),
            _ => fail!("busy", retry_after: self.1.clone()),
        }
    }
}

#[tokio::test(start_paused = true)]
async fn any_number_of_seconds_is_a_retry_after() {
    for (seconds, waited) in [
        (json!(0.5), 500),
        (json!(1.0), 1000),
        (json!(-3), 0),
        (json!(1e300), 60_000),
    ] {
        let started = Instant::now();
        assert!(!is_given_up(
            through_a_queue(Answer("busy".into(), seconds))
                .run_in(RunContext::new())
                .await
        ));
        assert!((waited..=waited + 1).contains(&started.elapsed().as_millis()));
    }
}

#[tokio::test(start_paused = true)]
async fn no_end_of_a_job_holds_a_nul() {
    let end =
        |how: &str| through_a_queue(Answer(how.into(), Value::Null)).run_in(RunContext::new());
    let report = serde_json::to_string(&end("skip").await.unwrap()).unwrap();
    assert!(
        report.contains("a\u{fffd}b") && !report.contains("u0000"),
        "{report}"
    );
    for (how, is_final) in [("fail", true), ("fault", false)] {
        let error = end(how).await.unwrap_err();
        assert!(!error.to_string().contains('\0') && error.is::<AbortError>() == is_final);
    }
}

#[tokio::test(start_paused = true)]
async fn jobs_with_equal_payloads_do_not_lengthen_each_others_pauses() {
    let started = Instant::now();
    join_all((0..12).map(|_| delivered("fault", 77, Value::Null).run_in(RunContext::new()))).await;
    assert!(started.elapsed().as_millis() <= 251);
}
