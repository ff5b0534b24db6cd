use std::io::{Read, Seek};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use cmdx::middleware::{Metrics, Timing, Trace};
use cmdx::prelude::*;
use metrics_util::debugging::{DebugValue, DebuggingRecorder};
use tracing_subscriber::fmt::format::FmtSpan;

#[task]
struct Inner;

#[task]
impl Inner {
    register!(middleware, Trace);
    fn work(&mut self) -> Flow {
        fail!("sold out")
    }
}

#[task]
struct Outer;

#[task]
impl Outer {
    register!(middleware, Timing);
    register!(middleware, Trace);
    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        tokio::time::sleep(Duration::from_millis(250)).await;
        assert!(cx.run(Inner)?.is_failed());
        Ok(())
    }
}

#[tokio::test(start_paused = true)]
async fn a_run_is_timed_and_its_spans_nest() {
    let mut log = tempfile::tempfile().unwrap();
    let subscriber = tracing_subscriber::fmt()
        .with_ansi(false)
        .with_span_events(FmtSpan::CLOSE);
    let _guard =
        tracing::subscriber::set_default(subscriber.with_writer(log.try_clone().unwrap()).finish());
    let outcome = Outer.execute().await.unwrap();
    assert_eq!(outcome.metadata()["duration_ms"], 250.0);

    let mut text = String::new();
    log.rewind()
        .and_then(|()| log.read_to_string(&mut text))
        .unwrap();
    let [inner, outer] = text
        .lines()
        .filter(|line| line.contains("close"))
        .collect::<Vec<_>>()[..]
    else {
        panic!("{text}")
    };
    let span = format!(
        r#"task{{task="Outer" task_id={} chain_id={} otel.name="Outer""#,
        outcome.task_id(),
        outcome.chain_id()
    );
    assert!(
        inner.contains(&format!(r#"{span}}}:task{{task="Inner""#)),
        "{inner}"
    );
    assert!(
        inner.contains(r#"status="failed" reason="sold out""#),
        "{inner}"
    );
    assert!(
        outer.contains(&format!(r#"{span} status="success"}}"#)),
        "{outer}"
    );
}

#[test]
fn runs_are_counted_and_timed_by_status() {
    #[task]
    struct Counted(u8);

    #[task]
    impl Counted {
        register!(middleware, Metrics);
        register!(retry, limit: 2, delay: Duration::ZERO);
        fn work(&mut self) -> Flow {
            match self.0 {
                0 => Ok(()),
                1 => Err("down".into()),
                _ => panic!("boom"),
            }
        }
    }

    let recorder = DebuggingRecorder::new();
    metrics::with_local_recorder(&recorder, || {
        for end in [0, 0, 1, 2] {
            assert_eq!(
                std::panic::catch_unwind(|| Counted(end).execute().is_ok()).is_ok(),
                end < 2
            );
        }
    });
    let describe = |(key, _, _, value): (metrics_util::CompositeKey, _, _, _)| {
        let labels: Vec<_> = key.key().labels().map(|label| label.value()).collect();
        let count = match value {
            DebugValue::Counter(count) => count as usize,
            DebugValue::Histogram(samples) => samples.len(),
            DebugValue::Gauge(_) => unreachable!(),
        };
        format!("{} {} {count}", key.key().name(), labels.join(" "))
    };
    let mut seen: Vec<_> = recorder
        .snapshotter()
        .snapshot()
        .into_vec()
        .into_iter()
        .map(describe)
        .collect();
    seen.sort();
    assert_eq!(
        seen,
        [
            "cmdx_retries_total Counted 2",
            "cmdx_run_duration_seconds Counted abandoned 1",
            "cmdx_run_duration_seconds Counted failed 1",
            "cmdx_run_duration_seconds Counted success 2",
            "cmdx_run_ends_total Counted abandoned panic 1",
            "cmdx_run_ends_total Counted failed fault 1",
            "cmdx_run_ends_total Counted success ok 2",
            "cmdx_runs_total Counted abandoned 1",
            "cmdx_runs_total Counted failed 1",
            "cmdx_runs_total Counted success 2",
        ]
    );
}

#[tokio::test(start_paused = true)]
async fn what_work_holds_is_dropped_in_its_span() {
    struct Witness(Arc<OnceLock<Option<&'static str>>>);

    impl Drop for Witness {
        fn drop(&mut self) {
            let span = tracing::Span::current().metadata().map(|span| span.name());
            self.0.set(span).unwrap();
        }
    }

    #[task]
    struct Hangs(Option<Witness>);

    #[task]
    impl Hangs {
        register!(middleware, Trace);
        async fn work(&mut self) {
            let _held = self.0.take();
            std::future::pending().await
        }
    }

    let _guard = tracing::subscriber::set_default(tracing_subscriber::registry());
    let seen = Arc::new(OnceLock::new());
    let run = Hangs(Some(Witness(seen.clone()))).execute();
    assert!(
        tokio::time::timeout(Duration::from_secs(1), run)
            .await
            .is_err()
    );
    assert_eq!(seen.get(), Some(&Some("task")));
    assert!(tracing::Span::current().is_none());
}
