//! What the cache stores, and when.

use std::time::Duration;

use cmdx::middleware::{Cache, Transaction};
use cmdx::prelude::*;
use cmdx_tests::Log;
use futures_util::future::join_all;
use serde::{Deserialize, Serialize};

use crate::databases::{Database, Driver};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Price(Option<f64>);

#[task]
struct Quote(&'static str, #[input(skip)] Log);

#[task]
impl Quote {
    register!(middleware, Cache);

    async fn work(&mut self, cx: &mut RunContext) -> Flow<Price> {
        self.1.push("work");
        tokio::time::sleep(Duration::from_millis(5)).await;
        if self.0.starts_with("undoable") {
            cx.on_undo(|| ());
        }
        Ok(Price(Some(if self.0 == "infinite" {
            f64::INFINITY
        } else {
            1.5
        })))
    }
}

#[task]
struct Order(Option<Quote>, bool);

#[task]
impl Order {
    register!(middleware, Transaction, if: |_, cx| cx.get::<sqlx::SqlitePool>().is_some());

    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        cx.step_async(self.0.take().unwrap()).await?;
        if self.1 { Ok(()) } else { fail!() }
    }
}

#[tokio::test]
async fn a_result_that_can_be_taken_back_is_stored_only_at_the_commit() {
    let database = Database::new(Driver::Sqlite).await;
    for (key, has_transaction, runs) in [
        ("written", true, 2),
        ("undoable", false, 2),
        ("pure", false, 1),
    ] {
        let log = Log::default();
        for succeeds in [false, true, true] {
            let cx = if has_transaction {
                database.context()
            } else {
                RunContext::new()
            };
            let _ = Order(Some(Quote(key, log.clone())), succeeds)
                .execute_in(cx)
                .await
                .unwrap();
        }
        assert_eq!(log.marks().len(), runs, "{key}");
    }
}

#[tokio::test(start_paused = true)]
async fn concurrent_misses_run_the_task_once_and_outlive_their_leader() {
    for key in ["crowd", "undoable crowd"] {
        let log = Log::default();
        let run = || Quote(key, log.clone()).execute();
        let leader = tokio::time::timeout(Duration::from_millis(1), run());
        let (_, rest) = tokio::join!(biased; leader, join_all((0..20).map(|_| run())));
        assert!(
            rest.into_iter()
                .all(|end| end.unwrap().into_value() == Ok(Price(Some(1.5))))
        );
        assert_eq!(log.take(), "work work");
        Cache::default()
            .forget_async(&Quote(key, log.clone()), &RunContext::new())
            .await
            .unwrap();
        assert!(run().await.unwrap().metadata().is_empty());
    }
}

#[test]
fn threads_that_miss_together_run_the_task_once_and_a_task_never_waits_for_itself() {
    #[task]
    struct Slow(#[input(skip)] Log, #[input(skip)] bool);

    #[task]
    impl Slow {
        register!(middleware, Cache);
        fn work(&mut self, cx: &mut RunContext) -> Flow {
            self.0.push("work");
            std::thread::sleep(Duration::from_millis(20));
            if self.1 {
                cx.step(Slow(self.0.clone(), false))
            } else {
                Ok(())
            }
        }
    }

    let log = Log::default();
    RunContext::new()
        .join_all((0..8).map(|_| Slow(log.clone(), true)), 8)
        .unwrap();
    assert_eq!(log.take(), "work work");
}

#[tokio::test]
async fn what_json_cannot_bring_back_is_not_stored() {
    for _ in 0..2 {
        let outcome = Quote("infinite", Log::default()).execute().await.unwrap();
        assert!(outcome.metadata().contains_key("cache_error"));
        assert_eq!(outcome.into_value(), Ok(Price(Some(f64::INFINITY))));
    }
}
