use std::sync::Arc;

use cmdx::middleware::ErrorTracking;
use cmdx::prelude::*;
use cmdx_tests::yield_once;
use sentry::test::{TestTransport, with_captured_events};
use sentry::{ClientOptions, Hub};

#[task]
struct Nest {
    depth: u8,
    end: &'static str,
}

#[task]
impl Nest {
    register!(middleware, ErrorTracking);
    register!(after_execution, || Flow::Err("hook broke".into()), if: |task| task.depth == 0 && task.end.contains("raise"));

    fn work(&mut self, cx: &mut RunContext) -> Flow {
        if let Some(depth) = self.depth.checked_sub(1) {
            throw!(cx.run(Nest { depth, ..*self })?);
        }
        match self.end {
            "error" | "error, raise" => Err("disk full".into()),
            "refuse" => fail!("declined"),
            _ => Ok(()),
        }
    }
}

#[test]
fn reports_each_cause_and_raised_error_once() {
    for (end, expected) in [
        ("ok", &[][..]),
        ("refuse", &[]),
        ("error", &["disk full"]),
        ("raise", &["hook broke"]),
        ("error, raise", &["disk full", "hook broke"]),
    ] {
        for depth in [0, 2] {
            let run = || {
                format!(
                    "{:?}",
                    Nest { depth, end }
                        .execute()
                        .map(|outcome| outcome.to_string())
                )
            };
            let untracked = run();
            let events = with_captured_events(|| assert_eq!(run(), untracked));
            let messages: Vec<_> = events
                .iter()
                .map(|event| event.exception[0].value.as_deref().unwrap())
                .collect();
            assert_eq!(messages, expected, "{end} at depth {depth}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn scopes_do_not_leak_between_concurrent_runs() {
    #[task]
    struct Tagged(usize);

    #[task]
    impl Tagged {
        register!(middleware, ErrorTracking);
        async fn work(&mut self) -> Flow {
            sentry::configure_scope(|scope| scope.set_tag(&format!("run_{}", self.0), "yes"));
            yield_once().await;
            Err(self.0.to_string().into())
        }
    }

    let transport = TestTransport::new();
    let mut options = ClientOptions::default();
    options.dsn = Some("https://key@sentry.invalid/1".parse().unwrap());
    options.transport = Some(Arc::new(transport.clone()));
    let hub = Arc::new(Hub::new(Some(Arc::new(options.into())), Arc::default()));
    let run = |n| tokio::spawn(Tagged(n).execute_in(RunContext::new().with(hub.clone())));
    let outcomes = futures_util::future::join_all((0..100).map(run)).await;

    let events = transport.fetch_and_clear_events();
    assert_eq!(events.len(), 100);
    for event in events {
        let n: usize = event.exception[0].value.as_ref().unwrap().parse().unwrap();
        let outcome = outcomes[n].as_ref().unwrap().as_ref().unwrap();
        let expected = [
            ("task_class".to_owned(), "Tagged".to_owned()),
            ("task_id".to_owned(), outcome.task_id().to_string()),
            ("chain_id".to_owned(), outcome.chain_id().to_string()),
            (format!("run_{n}"), "yes".to_owned()),
        ];
        assert_eq!(event.tags, expected.into());
    }
}
