use std::future::pending;
use std::time::Duration;

use cmdx::middleware::{CircuitBreaker, Timeout};
use cmdx::prelude::*;
use futures_util::FutureExt;
use tokio::time::advance;

const COOLDOWN: Duration = Duration::from_secs(30);

#[task]
struct Call {
    circuit: &'static str,
    end: &'static str,
}

#[task]
impl Call {
    register!(middleware, CircuitBreaker, with: |task| CircuitBreaker::new(task.circuit).threshold(2));
    register!(middleware, Timeout::secs(1), if: |task| task.end == "timeout");
    register!(middleware, async |_, _, _| Err("raised".into()), if: |task| task.end == "raise");

    async fn work(&mut self) -> Flow {
        match self.end {
            "error" => Err("down".into()),
            "skip" => skip!(),
            "refuse" => fail!("declined"),
            "hang" | "timeout" => pending().await,
            "panic" => panic!("boom"),
            "slow" => {
                tokio::time::sleep(COOLDOWN * 3 / 2).await;
                Ok(())
            }
            _ => Ok(()),
        }
    }
}

/// Whether the breaker let the run through.
async fn admits(circuit: &'static str, end: &'static str) -> bool {
    let result = Call { circuit, end }.execute().await;
    !result.is_ok_and(|outcome| {
        outcome
            .metadata()
            .get("code")
            .is_some_and(|code| code == "circuit_open")
    })
}

async fn trip(circuit: &'static str) {
    assert!(admits(circuit, "error").await && admits(circuit, "error").await);
    assert!(!admits(circuit, "ok").await);
}

#[tokio::test(start_paused = true)]
async fn only_faults_count() {
    for (end, counts) in [
        ("error", true),
        ("timeout", true),
        ("raise", true),
        ("skip", false),
        ("refuse", false),
    ] {
        assert!(admits(end, end).await && admits(end, end).await);
        assert_eq!(admits(end, "ok").await, !counts, "{end}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_success_resets_the_count() {
    for end in ["error", "ok", "error", "ok"] {
        assert!(admits("reset", end).await);
    }
}

#[tokio::test(start_paused = true)]
async fn a_probe_closes_or_reopens_it() {
    let circuit = "probe";
    trip(circuit).await;
    advance(Duration::from_secs(10)).await;
    let refused = Call { circuit, end: "ok" }.execute().await.unwrap();
    assert_eq!(refused.reason(), Some("Circuit probe is open"));
    assert_eq!(refused.metadata()["retry_after"], 20);

    advance(COOLDOWN).await;
    assert!(admits(circuit, "error").await);
    assert!(!admits(circuit, "ok").await);
    advance(COOLDOWN).await;
    assert!(admits(circuit, "ok").await);
    trip(circuit).await;
}

#[tokio::test(start_paused = true)]
async fn there_is_one_probe_and_losing_it_does_not_wedge_the_circuit() {
    let circuit = "lost";
    trip(circuit).await;
    advance(COOLDOWN).await;

    let mut probe = Box::pin(admits(circuit, "hang"));
    assert_eq!(probe.as_mut().now_or_never(), None);
    assert!(!admits(circuit, "ok").await);
    drop(probe);

    assert!(
        tokio::spawn(admits(circuit, "panic"))
            .await
            .unwrap_err()
            .is_panic()
    );
    assert!(admits(circuit, "ok").await);
}

#[test]
fn by_default_each_task_has_its_own_circuit() {
    struct Base;

    #[stack]
    impl Base {
        register!(middleware, CircuitBreaker);
    }

    #[task]
    struct Down<const N: u8>;

    #[task(extends = Base)]
    impl<const N: u8> Down<N> {
        fn work(&mut self) -> Flow {
            Err("down".into())
        }
    }

    for _ in 0..5 {
        assert_eq!(Down::<1>.execute().unwrap().reason(), Some("down"));
    }
    assert_eq!(
        Down::<1>.execute().unwrap().metadata()["code"],
        "circuit_open"
    );
    assert_eq!(Down::<2>.execute().unwrap().reason(), Some("down"));
}

#[tokio::test(start_paused = true)]
async fn a_slow_probe_closes_the_circuit_unless_it_has_opened_since() {
    for (circuit, fails_meanwhile) in [("overtaken", true), ("only slow", false)] {
        trip(circuit).await;
        advance(COOLDOWN).await;
        let slow = tokio::spawn(admits(circuit, "slow"));
        tokio::time::sleep(COOLDOWN + Duration::from_secs(1)).await;
        assert!(!fails_meanwhile || admits(circuit, "error").await);
        assert!(slow.await.unwrap());
        let state = CircuitBreaker::new(circuit).state().to_string();
        assert_eq!(state, if fails_meanwhile { "open" } else { "closed" });
    }
}
