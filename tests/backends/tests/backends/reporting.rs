//! What logs, metrics and Sentry hear of each end.

use std::io::{Read, Seek};
use std::sync::Arc;

use cmdx::middleware::{CircuitBreaker, Correlate, Correlator, ErrorTracking, Metrics, Trace};
use cmdx::prelude::*;
use cmdx_tests::{Flaky, drop_after};
use futures_util::FutureExt;
use metrics_util::debugging::DebuggingRecorder;
use sentry::test::{TestTransport, with_captured_events};

#[task]
struct Ends(#[input(min_len = 1)] &'static str);

#[task]
impl Ends {
    register!(middleware, Correlate);
    register!(middleware, Trace);
    register!(middleware, Metrics::detailed());
    register!(middleware, ErrorTracking);
    register!(middleware, CircuitBreaker::new("signals").threshold(1), if: |task| task.0 == "trips");
    register!(on_success, || Flow::Err("first\nforged".into()), if: |task| task.0 == "raised");

    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        tracing::info!("at work");
        match self.0 {
            "rejected" => reject!(Flaky),
            "fault" | "trips" => return Err("first\nforged".into()),
            "timeout" => cx.set_deadline(cmdx::now()),
            "panic" => std::panic::resume_unwind(Box::new("boom")),
            "dropped" => std::future::pending().await,
            "unfinished" => cx.on_commit(|| Err::<(), _>("first\nforged")),
            _ => {}
        }
        Ok(())
    }
}

fn run(end: &'static str) {
    let run = std::panic::AssertUnwindSafe(Ends(end).execute()).catch_unwind();
    Correlator::scope("request\n7", || pollster::block_on(drop_after(1, run)));
}

fn logged(end: &'static str) -> Vec<String> {
    let (mut file, mut text) = (tempfile::tempfile().unwrap(), String::new());
    let subscriber = tracing_subscriber::fmt()
        .with_ansi(false)
        .without_time()
        .with_writer(file.try_clone().unwrap());
    tracing::subscriber::with_default(subscriber.finish(), || run(end));
    file.rewind()
        .and_then(|()| file.read_to_string(&mut text))
        .unwrap();
    text.lines()
        .map(|line| line.trim_start().to_owned())
        .collect()
}

#[test]
fn a_trace_has_the_id_throughout_and_one_event_for_the_end() {
    for (end, level, status, kind) in [
        ("ok", "INFO", "success", "ok"),
        ("rejected", "INFO", "failed", "rejected"),
        ("fault", "WARN", "failed", "fault"),
        ("timeout", "WARN", "failed", "timeout"),
        ("raised", "WARN", "raised", "fault"),
        ("panic", "ERROR", "abandoned", "panic"),
        ("dropped", "WARN", "abandoned", "dropped"),
    ] {
        let lines = logged(end);
        let [at_work, ended] = &lines[..] else {
            panic!("{lines:#?}")
        };
        assert!(
            at_work.contains(r#"correlation_id="request\n7" otel.name="Ends""#),
            "{at_work}"
        );
        assert!(
            ended.starts_with(level) && ended.contains(&format!("status={status:?} kind={kind:?}")),
            "{ended}"
        );
        assert_eq!(
            ended.contains(r#"otel.status_code="ERROR""#),
            ["fault", "timeout", "panic"].contains(&kind)
        );
    }
    let lines = logged("unfinished");
    assert!(
        lines.len() == 3
            && lines[2].starts_with("ERROR")
            && lines[2].ends_with(r#"unfinished: "first\nforged""#)
    );
}

#[test]
fn metrics_have_units_and_can_tell_ends_and_namesakes_apart() {
    let recorder = DebuggingRecorder::new();
    metrics::with_local_recorder(&recorder, || ["", "timeout", "trips"].map(run));
    let mut series = Vec::new();
    for (key, unit, description, _) in recorder.snapshotter().snapshot().into_vec() {
        assert!(unit.is_some() && description.is_some(), "{key:?}");
        series.push(
            key.key()
                .labels()
                .map(|label| label.value())
                .collect::<Vec<_>>()
                .join(" "),
        );
    }
    for expected in [
        "Ends failed invalid backends::reporting::Ends",
        "Ends failed timeout backends::reporting::Ends",
        "signals open",
    ] {
        assert!(
            series.iter().any(|labels| labels == expected),
            "{series:#?}"
        );
    }
}

#[test]
fn sentry_hears_of_faults_and_unfinished_actions_with_the_correlation_id() {
    for (end, count) in [("", 0), ("rejected", 0), ("fault", 1), ("unfinished", 1)] {
        let events = with_captured_events(|| run(end));
        assert_eq!(events.len(), count, "{end}");
        assert!(
            events
                .iter()
                .all(|event| event.tags["correlation_id"] == "request\n7")
        );
    }
}

#[test]
fn a_childs_event_keeps_its_parents_scope_and_its_error_is_let_go() {
    #[derive(Debug, thiserror::Error)]
    #[error("bad row")]
    struct BadRow(Arc<()>);

    #[task]
    struct Import(Option<Arc<()>>);

    #[task]
    impl Import {
        register!(middleware, ErrorTracking);

        fn work(&mut self, cx: &mut RunContext) -> Flow<usize> {
            if let Some(alive) = self.0.take() {
                return Err(BadRow(alive).into());
            }
            sentry::configure_scope(|scope| scope.set_tag("batch", 7));
            let alive = Arc::new(());
            drop(cx.run(Import(Some(alive.clone())))?);
            Ok(Arc::strong_count(&alive))
        }
    }

    let transport = TestTransport::new();
    let options = sentry::ClientOptions::new()
        .dsn("https://key@localhost/1")
        .transport(transport.clone());
    let hub = Arc::new(sentry::Hub::new(
        Some(Arc::new(options.into())),
        Arc::default(),
    ));
    assert_eq!(
        Import(None)
            .execute_in(RunContext::new().with(hub))
            .unwrap()
            .into_value(),
        Ok(1)
    );
    assert_eq!(transport.fetch_and_clear_events()[0].tags["batch"], "7");
}
