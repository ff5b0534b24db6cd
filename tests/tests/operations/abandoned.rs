//! What follows when a future is dropped: by the caller, or by a layer that then goes on.

use std::future::pending;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use cmdx::prelude::*;
use cmdx_tests::{Flaky, Log, drop_after, yield_once};

use crate::context;

fn hear(event: &Event<'_>) {
    let log = event.context().get::<Log>().unwrap();
    match event {
        Event::Unfinished { action, .. } => log.push(format!("unfinished:{}", action.name())),
        Event::Abandoned { committed, .. } => log.push(format!("abandoned:{committed:?}")),
        _ => {}
    }
}

#[task]
struct Owned;

#[task]
impl Owned {
    register!(telemetry, |event| hear(event));

    async fn work(&mut self, cx: &mut RunContext, log: Log) {
        cx.on_undo(log.later("undo"));
        pending().await
    }

    async fn rollback(&mut self, log: Log) {
        yield_once().await;
        log.push("rollback");
    }
}

#[task]
struct Generic<V>(V);

#[task]
impl<V: Send> Generic<V> {
    register!(telemetry, |event| hear(event));

    async fn work(&mut self) {
        pending().await
    }

    fn rollback(&mut self) {}
}

#[task]
struct Parent(bool);

#[task]
impl Parent {
    async fn work(&mut self, cx: &mut RunContext) {
        match self.0 {
            true => drop(cx.run_async(Owned).await),
            false => drop(cx.run_all_async([Owned], 1).await),
        }
    }
}

async fn dropped<F: Future>(log: &Log, run: F) -> String {
    assert!(drop_after(1, run).await.is_none());
    log.idle().await;
    log.take()
}

#[tokio::test]
async fn only_an_owned_task_with_no_generic_parameter_rolls_back_after_a_drop() {
    let (log, whole) = (&Log::default(), "abandoned:Some(false) undo rollback");
    assert_eq!(dropped(log, Owned.execute_in(context(log))).await, whole);
    assert_eq!(
        dropped(log, Parent(true).execute_in(context(log))).await,
        whole
    );
    assert_eq!(
        dropped(log, Parent(false).execute_in(context(log))).await,
        whole
    );
    let marks = dropped(log, Owned.execute_mut(context(log))).await;
    assert_eq!(
        marks,
        "abandoned:Some(false) undo unfinished:Owned::rollback"
    );
    let marks = dropped(log, Generic(7).execute_in(context(log))).await;
    assert_eq!(marks, "abandoned:Some(false) unfinished:Generic::rollback");
}

#[derive(Default)]
struct Plain;

#[middleware]
impl Plain {
    async fn call_async<T: Task + Send>(
        &self,
        task: &mut T,
        cx: &mut RunContext,
        next: impl AsyncNext<T>,
    ) -> Flow {
        next.run(task, cx).await.map(drop)
    }
}

#[task]
struct Charge {
    way: &'static str,
    keys: Vec<String>,
    #[output]
    seat: Option<usize>,
}

#[task]
impl Charge {
    register!(middleware, async |task, cx, next| {
        assert!(drop_after(1, next.attempt(task, cx)).await.is_none());
        match task.way {
            "run" => next.run(task, cx).await.map(drop),
            "attempt" => next.attempt(task, cx).await.map(drop),
            "run_within" => next.run_within(task, cx, Duration::MAX).await.map(drop),
            "delegate" => Plain.call_async(task, cx, next).await,
            _ => success!(),
        }
    });

    async fn work(&mut self, cx: &mut RunContext, log: Log) {
        assert_eq!(self.seat.replace(self.keys.len()), None);
        cx.on_undo(log.later("refund"));
        cx.on_commit(log.later("mail"));
        self.keys.push(cx.attempt_key());
        if self.keys.len() == 1 {
            pending().await
        }
    }
}

#[tokio::test]
async fn every_way_to_go_on_discards_an_attempt_that_was_dropped() {
    for way in ["run", "attempt", "run_within", "delegate", "answer"] {
        let (log, task) = (
            Log::default(),
            Charge {
                way,
                keys: Vec::new(),
                seat: Some(99),
            },
        );
        let outcome = task.execute_in(context(&log)).await.unwrap();
        let Charge { keys, seat, .. } = outcome.task();
        assert_eq!(
            log.take(),
            if way == "answer" {
                "refund"
            } else {
                "refund mail"
            },
            "{way}"
        );
        assert!(way == "answer" || *seat == Some(1), "{way}");
        assert_ne!(keys.first(), keys.get(1));
    }
}

#[task]
struct AwaitLeader<'a> {
    is_ready: &'a AtomicBool,
    #[output]
    leader: Option<u8>,
}

#[task]
impl AwaitLeader<'_> {
    register!(retry, limit: 5, delay: Duration::ZERO);

    async fn work(&mut self) -> Flow {
        if !self.is_ready.load(Relaxed) {
            self.leader = Some(1);
            Err(Flaky)?
        }
        Ok(())
    }
}

#[tokio::test]
async fn a_retry_with_no_delay_yields_and_starts_with_no_outputs() {
    let is_ready = &AtomicBool::new(false);
    let run = AwaitLeader {
        is_ready,
        leader: None,
    }
    .execute();
    let (outcome, ()) =
        futures_util::future::join(run, async { is_ready.store(true, Relaxed) }).await;
    let outcome = outcome.unwrap();
    assert_eq!(
        (outcome.retries(), outcome.errors().get("leader").len()),
        (1, 1)
    );
}
