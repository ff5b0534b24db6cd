//! Where async actions run. These tests change what the whole process shares, so they have their own.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use cmdx::prelude::*;
use cmdx_tests::{Log, drop_after};
use tokio::runtime::{Builder, Runtime};

async fn refund(log: Log) {
    tokio::time::sleep(Duration::from_millis(20)).await;
    log.push("refund");
}

#[task]
struct Blocking;

#[task]
impl Blocking {
    fn work(&mut self, cx: &mut RunContext, log: Log) -> Flow {
        cx.on_undo(refund(log));
        fail!()
    }
}

#[task]
struct Hangs;

#[task]
impl Hangs {
    async fn work(&mut self, cx: &mut RunContext, log: Log) {
        cx.on_undo(refund(log));
        std::future::pending().await
    }
}

#[test]
fn a_sync_task_finds_out_where_it_runs_with_no_panic() {
    static PANICS: AtomicUsize = AtomicUsize::new(0);
    let usual = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        PANICS.fetch_add(1, Relaxed);
        usual(panic);
    }));
    let run = || {
        let log = Log::default();
        assert!(
            Blocking
                .execute_in(RunContext::new().with(log.clone()))
                .unwrap()
                .is_failed()
        );
        assert_eq!(log.take(), "refund");
    };
    // With one worker, the refund's timer rings only if that worker's duties are handed on.
    let runtime = Builder::new_multi_thread()
        .worker_threads(1)
        .enable_all()
        .build()
        .unwrap();
    runtime.block_on(async {
        run();
        tokio::spawn(async move { run() }).await.unwrap();
        tokio::task::spawn_blocking(run).await.unwrap();
    });
    tokio::task::LocalSet::new().block_on(&runtime, async {
        run();
        tokio::task::spawn_local(async move { run() })
            .await
            .unwrap();
    });
    assert_eq!(PANICS.load(Relaxed), 0);
}

#[test]
fn actions_outlive_their_own_runtime_on_the_one_that_is_named() {
    let (main, log) = (Runtime::new().unwrap(), Log::default());
    cmdx::run_actions_on(main.handle().clone());
    let worker = Builder::new_current_thread().enable_all().build().unwrap();
    worker.block_on(drop_after(
        1,
        Hangs.execute_in(RunContext::new().with(log.clone())),
    ));
    drop(worker);
    assert!(
        main.block_on(cmdx::drain(Duration::from_secs(60)))
            .is_empty()
    );
    assert_eq!(log.take(), "refund");
}
