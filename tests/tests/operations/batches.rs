//! `run_all` and `run_all_async`.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use cmdx::prelude::*;
use cmdx_tests::{Log, drop_after, yield_once};

const ENDS: [&str; 5] = ["a", "fail", "raise", "skip", "b"];

fn act(name: &str, cx: &mut RunContext, log: &Log) -> Flow {
    cx.on_undo(log.later(&format!("undo-{name}")));
    cx.on_commit(log.later(&format!("commit-{name}")));
    match name {
        "fail" => fail!(),
        "skip" => skip!(),
        _ => Ok(()),
    }
}

#[task]
struct SyncItem(&'static str);

#[task]
impl SyncItem {
    register!(on_ok, || Flow::Err("raised".into()), if: |task| task.0 == "raise");

    fn work(&mut self, cx: &mut RunContext, log: Log) -> Flow {
        act(self.0, cx, &log)
    }

    fn rollback(&mut self) {
        assert!(
            ["fail", "raise"].contains(&self.0),
            "a rollback is no undo action here"
        );
    }
}

#[task]
struct AsyncItem(&'static str);

#[task]
impl AsyncItem {
    register!(on_ok, || Flow::Err("raised".into()), if: |task| task.0 == "raise");

    async fn work(&mut self, cx: &mut RunContext, log: Log) -> Flow {
        let flow = act(self.0, cx, &log);
        yield_once().await;
        flow
    }

    async fn rollback(&mut self) {
        assert!(
            ["fail", "raise"].contains(&self.0),
            "a rollback is no undo action here"
        );
    }
}

#[task]
struct Import {
    is_sync: bool,
    fails: bool,
}

#[task]
impl Import {
    async fn work(&mut self, cx: &mut RunContext, log: Log) -> Flow {
        fn statuses<T>(results: Vec<Result<Outcome<T>, cmdx::Error>>) -> Vec<Option<Status>> {
            Vec::from_iter(
                results
                    .into_iter()
                    .map(|result| Some(result.ok()?.status())),
            )
        }
        let ends = match self.is_sync {
            true => statuses(cx.run_all(ENDS.map(SyncItem), 2)),
            false => statuses(cx.run_all_async(ENDS.map(AsyncItem), 2).await),
        };
        use Status::*;
        assert_eq!(
            ends,
            [
                Some(Success),
                Some(Failed),
                None,
                Some(Skipped),
                Some(Success)
            ]
        );
        let mut undone = log.marks();
        undone.sort();
        assert_eq!(undone, ["undo-fail", "undo-raise"]);
        log.take();
        if self.fails { fail!() } else { Ok(()) }
    }
}

#[tokio::test]
async fn a_failure_stops_nothing_and_the_others_actions_pass_to_the_parent() {
    for is_sync in [true, false] {
        for (fails, marks) in [
            (false, "commit-a commit-skip commit-b"),
            (true, "undo-b undo-skip undo-a"),
        ] {
            let log = Log::default();
            let outcome = Import { is_sync, fails }
                .execute_in(crate::context(&log))
                .await;
            assert!(outcome.unwrap().unfinished().is_empty());
            assert_eq!(log.take(), marks);
        }
    }
}

#[tokio::test]
async fn a_dropped_batch_undoes_each_run_that_had_started() {
    let log = Log::default();
    let import = Import {
        is_sync: false,
        fails: false,
    };
    assert!(
        drop_after(1, import.execute_in(crate::context(&log)))
            .await
            .is_none()
    );
    log.idle().await;
    assert_eq!(log.take(), "undo-fail undo-a");
}

#[tokio::test]
async fn at_most_the_limit_run_at_once() {
    #[task]
    struct Counted<'a>(#[input(skip)] &'a AtomicUsize);

    #[task]
    impl Counted<'_> {
        async fn work(&mut self) -> Flow<usize> {
            let running = self.0.fetch_add(1, SeqCst) + 1;
            yield_once().await;
            self.0.fetch_sub(1, SeqCst);
            Ok(running)
        }
    }

    for (limit, most) in [(0, 1), (3, 3), (usize::MAX, 10)] {
        let (running, mut cx) = (AtomicUsize::new(0), RunContext::new());
        let results = cx.run_all_async([&running; 10].map(Counted), limit).await;
        let counts = results
            .into_iter()
            .map(|result| result.unwrap().into_value().unwrap());
        assert_eq!(counts.max(), Some(most));
    }
}
