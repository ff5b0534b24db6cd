//! Dropped futures, and sync runs with async actions.

use std::future::pending;
use std::time::Duration;

use cmdx::prelude::*;
use cmdx_tests::{Log, drop_after, yield_once};
use tokio::time::sleep;

use crate::context;

/// Needs a tokio runtime with a timer.
async fn slowly(log: Log, mark: &'static str) {
    log.push(format!("{mark}>"));
    sleep(Duration::from_millis(5)).await;
    log.push(format!("<{mark}"));
}

#[task]
struct Charge {
    hangs: bool,
}

#[task]
impl Charge {
    async fn work(&mut self, cx: &mut RunContext, log: Log) -> Flow {
        cx.on_undo(slowly(log.clone(), "release"));
        cx.on_undo(slowly(log, "refund"));
        if self.hangs { pending().await } else { fail!() }
    }
}

const BOTH: &str = "refund> <refund release> <release";

#[tokio::test]
async fn an_action_under_way_at_a_drop_goes_on_and_is_not_restarted() {
    let log = Log::default();
    assert!(
        drop_after(1, Charge { hangs: false }.execute_in(context(&log)))
            .await
            .is_none()
    );
    assert_eq!(log.marks(), ["refund>"]);
    log.idle().await;
    assert_eq!(log.take(), BOTH);
}

#[test]
fn with_no_runtime_or_one_that_shuts_down_a_thread_takes_over() {
    let log = Log::default();
    let dropped = || drop_after(1, Charge { hangs: true }.execute_in(context(&log)));
    pollster::block_on(dropped());
    pollster::block_on(log.idle());
    assert_eq!(log.take(), BOTH);

    tokio::runtime::Builder::new_current_thread()
        .build()
        .unwrap()
        .block_on(dropped());
    pollster::block_on(log.idle());
    assert_eq!(log.take(), BOTH);
}

#[tokio::test]
async fn a_child_that_its_parent_abandons_is_undone_before_the_next() {
    #[task]
    struct Next;

    #[task]
    impl Next {
        async fn work(&mut self, log: Log) {
            log.push("next");
        }
    }

    #[task]
    struct Parent(bool);

    #[task]
    impl Parent {
        async fn work(&mut self, cx: &mut RunContext) -> Flow {
            drop_after(1, cx.step_async(Charge { hangs: self.0 })).await;
            cx.require::<Log>()?;
            cx.step_async(Next).await
        }
    }

    for hangs in [true, false] {
        let log = Log::default();
        assert!(
            Parent(hangs)
                .execute_in(context(&log))
                .await
                .unwrap()
                .is_success()
        );
        assert_eq!(log.take(), format!("{BOTH} next"));
    }
}

#[task]
struct Blocking;

#[task]
impl Blocking {
    fn work(&mut self, cx: &mut RunContext, log: Log) -> Flow {
        cx.on_undo(log.later("first-filed"));
        cx.on_undo(slowly(log, "refund"));
        fail!()
    }
}

#[tokio::test]
async fn a_sync_run_hands_async_actions_to_the_async_run_around_it() {
    #[task]
    struct Parent;

    #[task]
    impl Parent {
        async fn work(&mut self, cx: &mut RunContext, log: Log) {
            let _ = cx.step(Blocking);
            log.push("end");
        }
    }

    let log = Log::default();
    assert!(Parent.execute_in(context(&log)).await.unwrap().is_success());
    assert_eq!(log.take(), "end refund> <refund first-filed");
}

#[test]
fn with_none_around_it_blocks_on_them_even_inside_a_runtime() {
    let run = || {
        let log = Log::default();
        assert!(
            Blocking
                .execute_in(context(&log))
                .unwrap()
                .unfinished()
                .is_empty()
        );
        assert_eq!(log.take(), "refund> <refund first-filed");
    };
    run();
    for mut builder in [
        tokio::runtime::Builder::new_current_thread(),
        tokio::runtime::Builder::new_multi_thread(),
    ] {
        builder
            .enable_time()
            .build()
            .unwrap()
            .block_on(async { run() });
    }
}

#[tokio::test]
async fn a_nested_undo_task_gets_its_second_try_wherever_the_future_is_dropped() {
    #[task]
    struct Refund(u8);

    #[task]
    impl Refund {
        async fn work(&mut self, log: Log) -> Flow {
            yield_once().await;
            self.0 += 1;
            // The first try stands for one in a transaction that has been aborted.
            if self.0 == 1 {
                fail!("not yet");
            }
            log.push("refunded");
            Ok(())
        }
    }

    #[task]
    struct Charge;

    #[task]
    impl Charge {
        async fn work(&mut self, cx: &mut RunContext) -> Flow {
            cx.on_undo(Refund(0));
            fail!("no")
        }
    }

    #[task]
    struct Order;

    #[task]
    impl Order {
        async fn work(&mut self, cx: &mut RunContext) -> Flow {
            cx.step_async(Charge).await
        }
    }

    for polls in 1.. {
        let log = Log::default();
        let run = Order.execute_in(RunContext::new().with(log.clone()));
        let has_ended = drop_after(polls, run).await.is_some();
        log.idle().await;
        assert_eq!(log.take(), "refunded", "{polls} polls");
        if has_ended {
            break;
        }
    }
}

#[test]
fn blocking_on_them_freezes_no_runtime_even_with_every_worker_busy() {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .enable_time()
        .build()
        .unwrap();
    let (log, (done, ends)) = (Log::default(), std::sync::mpsc::channel());
    for _ in 0..8 {
        let (cx, done) = (context(&log), done.clone());
        runtime
            .spawn(async move { done.send(Blocking.execute_in(cx).unwrap().unfinished().len()) });
    }
    let ends: Vec<_> = (0..8)
        .map_while(|_| ends.recv_timeout(Duration::from_secs(20)).ok())
        .collect();
    if ends != [0; 8] {
        runtime.shutdown_background();
        panic!("{ends:?}");
    }
    let local = async {
        Blocking
            .execute_in(context(&log))
            .unwrap()
            .unfinished()
            .len()
    };
    assert_eq!(tokio::task::LocalSet::new().block_on(&runtime, local), 0);
    assert_eq!(log.marks().len(), 9 * 3);
}
