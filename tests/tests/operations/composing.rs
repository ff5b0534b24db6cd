//! Step wrappers and stubs under a time limit, and when a future is dropped.

use std::time::Duration;

use cmdx::middleware::Timeout;
use cmdx::prelude::*;
use cmdx::step::{Optional, With};
use cmdx::testing::Stub;
use cmdx_tests::{Flaky, Log, drop_after};

use crate::context;

#[task]
struct Undo;

#[task]
impl Undo {
    async fn work(&mut self, name: char, log: Log) {
        log.push(format!("undo:{name}"));
    }
}

#[task]
struct Hang;

#[task]
impl Hang {
    async fn work(&mut self, cx: &mut RunContext) {
        cx.on_undo(Undo);
        std::future::pending().await
    }

    async fn rollback(&mut self, name: char, log: Log) {
        log.push(format!("rollback:{name}"));
    }
}

#[task]
struct Parent {
    is_joined: bool,
}

#[task]
impl Parent {
    register!(middleware, Timeout::secs(60));
    register!(on_failed, Self::note);

    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        let step = |name| Optional(With(name, Hang));
        match self.is_joined {
            true => cx.join_async((step('a'), step('b'))).await.map(drop),
            false => cx.step_async(step('a')).await.map(drop),
        }
    }

    fn note(&self, name: char, log: Log) {
        log.push(format!("parent:{name}"));
    }
}

fn sorted(log: &Log) -> String {
    let mut marks = log.marks();
    marks.sort();
    marks.join(" ")
}

#[tokio::test(start_paused = true)]
async fn a_timeout_fails_an_optional_step_and_its_undo_sees_its_value() {
    for (is_joined, marks) in [
        (false, "parent:p rollback:a undo:a"),
        (true, "parent:p rollback:a rollback:b undo:a undo:b"),
    ] {
        let log = Log::default();
        let outcome = Parent { is_joined }
            .execute_in(context(&log).with('p'))
            .await;
        assert_eq!(
            (outcome.unwrap().code(), &*sorted(&log)),
            (Some("timeout"), marks)
        );
    }
}

#[tokio::test]
async fn after_a_dropped_future_the_undos_see_their_steps_values_and_the_stubs() {
    for (is_joined, marks) in [
        (false, "rollback:a undo:a"),
        (true, "rollback:a rollback:b undo:a undo:b"),
    ] {
        let log = Log::default();
        assert!(
            drop_after(1, Parent { is_joined }.execute_in(context(&log).with('p')))
                .await
                .is_none()
        );
        log.idle().await;
        assert_eq!(sorted(&log), marks);
    }
    let (log, stub) = (Log::default(), Stub::new(|_: &Undo| Ok(())));
    drop_after(
        1,
        Parent { is_joined: false }.execute_in(stub.arm(context(&log))),
    )
    .await;
    log.idle().await;
    assert_eq!((&*log.take(), stub.calls()), ("rollback:a", 1));
}

#[task]
struct Patient;

#[task]
impl Patient {
    register!(retry, limit: 2, delay: Duration::from_secs(3600));
    async fn work(&mut self) {}
}

#[tokio::test(start_paused = true)]
async fn a_stubs_retries_follow_a_paused_clock() {
    let (stub, start) = (
        Stub::new(|_: &Patient| Err(Flaky.into())),
        tokio::time::Instant::now(),
    );
    assert!(
        Patient
            .execute_in(stub.arm(RunContext::new()))
            .await
            .unwrap()
            .is_failed()
    );
    assert_eq!(stub.calls(), 3);
    assert!(start.elapsed() >= Duration::from_secs(3600));
}
