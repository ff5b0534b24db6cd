//! What a breaker counts, when, and how it is read.

use std::future::pending;
use std::time::Duration;

use cmdx::middleware::{CircuitBreaker, CircuitState, Timeout};
use cmdx::prelude::*;
use cmdx_tests::Flaky;
use tokio::time::{advance, sleep};

const MINUTE: Duration = Duration::from_secs(60);

/// Ends as its text says, this many tasks deep, with the breaker at each level.
#[task]
struct Call(CircuitBreaker, &'static str, u8);

#[task]
impl Call {
    register!(middleware, Timeout::secs(1), if: |task| task.1.contains("hangs"));
    register!(middleware, CircuitBreaker, with: |task| task.0.clone());
    register!(on_success, || Flow::Err(Flaky.into()), if: |task| task.1 == "callback");

    fn validate(&self, errors: &mut Errors) {
        if self.1 == "invalid" && self.2 == 0 {
            errors.add("input", "is wrong");
        }
    }

    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        if let Some(depth) = self.2.checked_sub(1) {
            return Ok(cx
                .run_async(Call(self.0.clone(), self.1, depth))
                .await?
                .into_value()?);
        }
        match self.1 {
            "error" | "error, stuck" => Err(Flaky.into()),
            "other error" => Err("other".into()),
            "rejected" => reject!(Flaky),
            "declined" => fail!(),
            "missing" => Ok(cx.require::<u128>().map(drop)?),
            "hangs" | "hangs, stuck" | "lost" => pending().await,
            _ => Ok(()),
        }
    }

    async fn rollback(&mut self) {
        if self.1.ends_with("stuck") {
            pending().await
        }
    }
}

async fn start(breaker: &CircuitBreaker, end: &'static str, depth: u8) {
    tokio::spawn(Call(breaker.clone(), end, depth).execute());
    sleep(Duration::from_secs(2)).await;
}

#[tokio::test(start_paused = true)]
async fn only_the_dependencys_faults_count_each_once_and_before_the_clean_up() {
    let faults = ["error", "hangs", "hangs, stuck", "error, stuck"];
    for end in faults
        .into_iter()
        .chain(["callback", "invalid", "rejected", "declined", "missing"])
    {
        for depth in [0, 2] {
            let breaker = CircuitBreaker::new(format!("once {end} {depth}")).threshold(2);
            start(&breaker, end, depth).await;
            assert_eq!(breaker.state(), CircuitState::Closed, "{end} {depth}");
            start(&breaker, end, depth).await;
            assert_eq!(
                breaker.state() == CircuitState::Open,
                faults.contains(&end),
                "{end} {depth}"
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_run_that_came_late_and_a_filtered_error_do_not_count() {
    let breaker = CircuitBreaker::new("late")
        .threshold(1)
        .filter(|error| error.to_string() != "other");
    let mut cx = RunContext::new();
    cx.set_deadline(cmdx::now());
    assert_eq!(
        Call(breaker.clone(), "", 0)
            .execute_in(cx)
            .await
            .unwrap()
            .code(),
        Some("timeout")
    );
    start(&breaker, "other error", 1).await;
    assert_eq!(breaker.state(), CircuitState::Closed);
    start(&breaker, "error", 1).await;
    assert_eq!(breaker.state(), CircuitState::Open);
    breaker.reset();
    assert!(Call(breaker, "", 0).execute().await.unwrap().is_success());
}

#[tokio::test(start_paused = true)]
async fn a_stuck_probe_makes_way_after_a_cooldown() {
    let breaker = CircuitBreaker::new("stuck probe")
        .threshold(1)
        .cooldown(MINUTE);
    start(&breaker, "error", 0).await;
    advance(MINUTE).await;
    start(&breaker, "lost", 0).await;
    start(&breaker, "", 0).await;
    assert_eq!(breaker.state(), CircuitState::HalfOpen);
    advance(MINUTE).await;
    start(&breaker, "", 0).await;
    assert_eq!(breaker.state(), CircuitState::Closed);
}

#[tokio::test(start_paused = true)]
async fn a_failure_rate_needs_enough_recent_runs() {
    let breaker = CircuitBreaker::new("rate").failure_rate(0.5, MINUTE, 8);
    for _ in 0..7 {
        start(&breaker, "error", 0).await;
    }
    advance(MINUTE).await;
    for end in [
        "", "", "", "", "", "error", "error", "error", "error", "error",
    ] {
        assert_eq!(breaker.state(), CircuitState::Closed);
        start(&breaker, end, 0).await;
    }
    assert_eq!(breaker.state(), CircuitState::Open);
}
