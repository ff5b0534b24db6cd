use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier};
use std::time::Duration;

use cmdx::prelude::*;
use cmdx_tests::Log;
use pollster::block_on;
use tokio::time::{Instant, sleep};

use crate::context;

/// Waits this many seconds, and fails if its name says so.
#[task]
struct Wait(&'static str, u64);

#[task]
impl Wait {
    async fn work(&mut self, cx: &mut RunContext, log: Log) -> Flow<u64> {
        sleep(Duration::from_secs(self.1)).await;
        log.push(self.0);
        if self.0.starts_with("bad") {
            fail!(self.0);
        }
        cx.on_undo(log.later(&format!("undo-{}", self.0)));
        Ok(self.1)
    }
}

#[task]
struct All(Vec<Wait>, usize);

#[task]
impl All {
    async fn work(&mut self, cx: &mut RunContext) -> Flow<Vec<u64>> {
        cx.join_all_async(self.0.drain(..), self.1).await
    }
}

#[tokio::test(start_paused = true)]
async fn values_come_in_order_and_at_most_the_limit_run_at_once() {
    let (log, started) = (Log::default(), Instant::now());
    let all = All(
        vec![Wait("a", 5), Wait("b", 1), Wait("c", 2), Wait("d", 3)],
        2,
    );
    assert_eq!(
        all.execute_in(context(&log))
            .await
            .unwrap()
            .into_value()
            .unwrap(),
        [5, 1, 2, 3]
    );
    assert_eq!((&*log.take(), started.elapsed().as_secs()), ("b c a d", 6));
    assert!(All(vec![], 0).execute().await.unwrap().is_failed());
}

#[tokio::test(start_paused = true)]
async fn after_a_failure_none_starts_and_the_first_declared_is_passed_on() {
    let log = Log::default();
    let steps = vec![
        Wait("a", 4),
        Wait("bad-1", 3),
        Wait("b", 2),
        Wait("bad-2", 1),
        Wait("never", 0),
    ];
    let outcome = All(steps, 4).execute_in(context(&log)).await.unwrap();
    assert_eq!(log.take(), "bad-2 b bad-1 a undo-b undo-a");
    let reasons: Vec<_> = outcome.steps().iter().map(Report::reason).collect();
    assert_eq!(reasons, [None, Some("bad-1"), None, Some("bad-2")]);
    assert_eq!(outcome.reason(), Some("bad-1"));
}

#[task]
struct Meet(Arc<Barrier>, bool);

#[task]
impl Meet {
    fn work(&mut self, cx: &mut RunContext, log: Log) -> Flow<(u8, bool, String)> {
        cx.on_undo(log.later(&format!("undo-{}", self.1)));
        self.0.wait();
        if self.1 {
            std::panic::resume_unwind(Box::new("boom"));
        }
        let can_change = cx.require_mut::<u8>().is_ok() || cx.remove::<u8>().is_some();
        cx.insert(cx.require::<u8>()? + 1);
        Ok((*cx.require()?, can_change, cx.chain_id().to_string()))
    }
}

#[task]
struct Pair(bool);

#[task]
impl Pair {
    fn work(&mut self, cx: &mut RunContext) -> Flow<u8> {
        let barrier = Arc::new(Barrier::new(2));
        let (first, second) = cx.join((Meet(barrier.clone(), false), Meet(barrier, self.0)))?;
        assert_eq!(first, (2, false, cx.chain_id().to_string()));
        assert_eq!(first, second);
        Ok(*cx.require_mut()?)
    }
}

#[test]
fn sync_steps_run_on_threads_and_can_read_and_hide_values_but_not_change_them() {
    let log = Log::default();
    assert_eq!(
        Pair(false)
            .execute_in(context(&log).with(1_u8))
            .unwrap()
            .into_value(),
        Ok(1)
    );
    let panics = std::panic::AssertUnwindSafe(|| Pair(true).execute_in(context(&log).with(1_u8)));
    assert!(std::panic::catch_unwind(panics).is_err());
    assert_eq!(log.take(), "undo-true undo-false");
}

#[task]
struct Row(usize);

#[task]
impl Row {
    async fn work(&mut self) -> Flow<usize> {
        if self.0 % 2 == 1 { fail!() } else { Ok(self.0) }
    }
}

#[test]
fn a_large_join_holds_only_the_values_and_allocates_in_proportion() {
    #[task]
    struct Import(usize);

    #[task]
    impl Import {
        async fn work(&mut self, cx: &mut RunContext) -> Flow<usize> {
            Ok(cx
                .join_all_async((0..self.0).map(|n| Row(2 * n)), 64)
                .await?
                .len())
        }
    }

    let measure = |rows| {
        allocation_counter::measure(|| {
            let outcome = block_on(Import(rows).execute()).unwrap();
            assert_eq!(
                (outcome.value(), outcome.steps().len()),
                (Some(&rows), 1000)
            );
        })
    };
    let (small, large) = (measure(10_000), measure(1_000_000));
    assert!(large.count_total < 101 * small.count_total, "{large:?}");
    assert!(large.bytes_max < 32 * 1_000_000, "{large:?}");
}

#[test]
fn a_report_keeps_the_first_thousand_steps_and_the_first_thousand_failures() {
    #[task]
    struct Import;

    #[task]
    impl Import {
        async fn work(&mut self, cx: &mut RunContext) {
            for n in 0..5000 {
                let _ = cx.step_async(Row(n)).await;
            }
        }
    }

    let outcome = block_on(Import.execute()).unwrap();
    let failed = outcome
        .steps()
        .iter()
        .filter(|step| step.is_failed())
        .count();
    assert_eq!((outcome.steps().len(), failed), (1500, 1000));
}

#[test]
fn a_step_can_run_itself_and_a_long_undo_list_needs_no_stack() {
    #[task]
    struct Descend(u32, Arc<AtomicUsize>);

    #[task]
    impl Descend {
        async fn work(&mut self, cx: &mut RunContext) -> Flow<u32> {
            for _ in 0..10_000 {
                let undone = self.1.clone();
                cx.on_undo(async move { assert!(undone.fetch_add(1, SeqCst) < usize::MAX) });
            }
            match self.0 {
                0 => fail!(),
                depth => cx.step_async(Descend(depth - 1, self.1.clone())).await,
            }
        }
    }

    let undone = Arc::<AtomicUsize>::default();
    assert!(
        block_on(Descend(19, undone.clone()).execute())
            .unwrap()
            .is_failed()
    );
    assert_eq!(undone.load(SeqCst), 200_000);
}
