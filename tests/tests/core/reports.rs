//! Halts, reports and errors, as people and programs read them.

use std::error::Error;

use cmdx::prelude::*;
use cmdx_tests::parts::Boom;
use cmdx_tests::{Flaky, Wrapped};
use serde_json::{Value, json};

#[task]
struct Job(fn() -> Flow);

#[task]
impl Job {
    fn work(&mut self) -> Flow {
        (self.0)()
    }
}

#[test]
fn halts_take_a_format_string_and_then_metadata() {
    let read = |work| {
        let outcome = Job(work).execute().unwrap();
        json!([outcome.reason(), outcome.metadata()])
    };
    const N: u32 = 7;
    assert_eq!(read(|| skip!()), json!([null, {}]));
    assert_eq!(read(|| skip!("{N} {{braces}}")), json!(["7 {braces}", {}]));
    assert_eq!(
        read(|| skip!("{} {x}", -N.cast_signed(), x = u8::MAX,)),
        json!(["-7 255", {}])
    );
    assert_eq!(
        read(|| fail!("{}", N, r#type: "a", n: [N],)),
        json!(["7", { "type": "a", "n": [7] }])
    );
    assert_eq!(
        read(|| success!(if: None::<u8>)),
        json!([null, { "if": null }])
    );
    assert_eq!(
        read(|| fail!(Flaky, code: 1)),
        json!(["flaky", { "code": 1 }])
    );
    assert_eq!(read(|| fail!(cause: Flaky)), json!(["flaky", {}]));
}

#[test]
fn strict_keeps_the_reason_the_metadata_and_the_cause() {
    let error = Job(|| fail!("declined", code: 402, cause: Flaky))
        .execute_strict()
        .unwrap_err();
    assert_eq!(
        (error.kind(), &*error.to_string()),
        (ErrorKind::Failed, "Job failed: declined")
    );
    assert_eq!(error.report().unwrap().metadata()["code"], 402);
    assert!(error.source().unwrap().is::<Flaky>());
    assert!(Job(|| skip!()).execute_strict().unwrap().is_skipped());
}

#[test]
fn execute_mut_leaves_the_task_with_the_caller_after_an_error() {
    struct Noisy;

    #[stack]
    impl Noisy {
        register!(on_success, Boom);
    }

    #[task]
    struct Count(u32);

    #[task(extends = Noisy)]
    impl Count {
        async fn work(&mut self) {
            self.0 += 1;
        }
    }

    let mut task = Count(0);
    let error = pollster::block_on(task.execute_mut(RunContext::new())).unwrap_err();
    assert_eq!(
        error.to_string(),
        "Count: on_success callback `Boom` (from Noisy) raised: Boom"
    );
    assert_eq!(task.0, 1);
}

#[test]
fn ids_are_version_7_and_the_same_in_every_copy() {
    let report = Job(|| Ok(())).execute().unwrap().into_report();
    let copy = report.clone();
    assert_eq!(
        (report.task_id(), report.chain_id()),
        (copy.task_id(), copy.chain_id())
    );
    assert_eq!(
        (
            report.task_id().get_version_num(),
            report.chain_id().get_version_num()
        ),
        (7, 7)
    );
}

#[test]
fn a_report_round_trips_with_its_cause_as_messages() {
    let outcome = Job(|| Err(Wrapped(Flaky))?).execute().unwrap();
    let stored = serde_json::to_value(outcome.report()).unwrap();
    assert_eq!(
        (&stored["version"], &stored["cause"]),
        (&json!(1), &json!(["wrapped", "flaky"]))
    );
    let read: Report = serde_json::from_value(stored.clone()).unwrap();
    assert_eq!(serde_json::to_value(&read).unwrap(), stored);
    assert_eq!(read.task_id(), outcome.task_id());
}

#[test]
fn a_stored_version_1_report_opens_whole() {
    let text = include_str!("../../data/report-v1.json");
    let report: Report = serde_json::from_str(text).unwrap();
    let line = "Checkout failed in ChargeCard: amount_cents must be at least 100 (2 retries) (rolled back)";
    assert_eq!(report.to_string(), line);
    assert_eq!(
        report.cause().unwrap().source().unwrap().to_string(),
        "connection reset"
    );
    assert_eq!(json!(report), serde_json::from_str::<Value>(text).unwrap());

    let newer = serde_json::from_str::<Report>(&text.replace("\"version\": 1", "\"version\": 2"));
    assert!(newer.unwrap_err().to_string().contains("format version 2"));
}

#[test]
fn a_users_text_adds_no_line_to_a_report_a_tree_a_chart_or_an_error() {
    #[task]
    struct Ship(&'static str, bool);

    #[task]
    impl Ship {
        fn work(&mut self, cx: &mut RunContext) -> Flow {
            let text = self.0;
            cx.on_undo(move || Err::<(), _>(text));
            if self.1 {
                cx.step(Ship(text, false))
            } else {
                fail!("not to {text}")
            }
        }
    }

    let shown = |text| {
        let outcome = Ship(text, true).execute().unwrap();
        let (line, tree, chart) = (
            outcome.to_string(),
            format!("{outcome:#}"),
            outcome.to_mermaid(),
        );
        [
            line,
            tree,
            chart.replace("#32;", " "),
            outcome.into_value().unwrap_err().to_string(),
        ]
    };
    assert_eq!(shown("a\nb\rc\0d\u{2028}e\u{1b}f"), shown("a b c d e f"));
}
