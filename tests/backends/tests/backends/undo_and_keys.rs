//! Idempotency keys while and after their runs are undone.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use cmdx::middleware::{Idempotent, Timeout, Transaction};
use cmdx::prelude::*;
use cmdx_tests::{Flaky, Log};
use tokio::sync::Notify;

use crate::databases::{Database, Driver, execute, note, on_each_driver, on_sqlx};

macro_rules! suite {
    ($(#[$attribute:meta])?) => {
        /// It commits by itself, and its undo is missing, works or fails.
        #[task]
        struct Pay(&'static str, #[input(skip)] Option<bool>);

        works!(Pay {
            register!(middleware, Transaction);
            register!(middleware, Idempotent, with: |task| Idempotent::key(task.0).shared());
        } -> ());

        impl Pay {
            async fn body(&mut self, cx: &mut RunContext) -> Flow {
                let log = cx.require::<Log>()?.clone();
                log.push("paid");
                match self.1 {
                    Some(true) => cx.on_undo(log.later("refunded")),
                    Some(false) => cx.on_undo(|| Err::<(), _>(Flaky)),
                    None => {}
                }
                Ok(())
            }
        }

        /// It has no transaction, and fails after its step if it is told to.
        #[task]
        struct Order(&'static str, Option<bool>, bool);

        works!(Order {} -> ());

        impl Order {
            async fn body(&mut self, cx: &mut RunContext) -> Flow {
                step(cx, Pay(self.0, self.1)).await?;
                if self.2 { fail!() } else { Ok(()) }
            }
        }

        #[tokio::test]
        $(#[$attribute])?
        async fn a_steps_key_is_freed_only_if_it_ran_and_was_undone() {
            let (database, log) = (Database::with_keys(DRIVER, 1).await, Log::default());
            for (key, undo, failures, marks) in [
                ("undone", Some(true), [true, false, false], "paid refunded paid"),
                ("no undo", None, [true, false, false], "paid"),
                ("undo failed", Some(false), [true, false, false], "paid"),
                ("replayed", Some(true), [false, true, false], "paid"),
            ] {
                for fails in failures {
                    let cx = database.context().with(log.clone());
                    assert_eq!(run(Order(key, undo, fails), cx).await.unwrap().is_failed(), fails);
                }
                assert_eq!(log.take(), marks, "{key}");
            }
        }

        #[task]
        struct Refund;

        works!(Refund {
            register!(middleware, Transaction);
            register!(middleware, Idempotent::key("the same for all").shared());
        } -> ());

        impl Refund {
            async fn body(&mut self, cx: &mut RunContext) -> Flow {
                execute(cx, note("refund")).await
            }
        }

        #[task]
        struct Declined;

        works!(Declined {} -> ());

        impl Declined {
            async fn body(&mut self, cx: &mut RunContext) -> Flow {
                cx.on_undo(Refund);
                fail!()
            }
        }

        #[tokio::test]
        $(#[$attribute])?
        async fn an_undo_whose_first_try_is_replayed_is_listed() {
            let database = Database::with_keys(DRIVER, 1).await;
            for listed in [0, 1] {
                let outcome = run(Declined, database.context()).await.unwrap();
                assert_eq!(outcome.unfinished().len(), listed);
            }
            assert_eq!(database.take_notes().await, ["refund"]);
        }
    };
}

mod each_driver {
    use super::*;
    on_each_driver!(suite);
}

/// It needs the pool's only connection, some time after a duplicate could have taken it.
#[task]
struct SlowRefund;

#[task]
impl SlowRefund {
    async fn work(&mut self, cx: &mut RunContext, log: Log) -> Flow {
        tokio::time::sleep(Duration::from_millis(50)).await;
        cx.require::<crate::databases::Pool>()?
            .execute(note("refund"))
            .await;
        log.push("refunded");
        Ok(())
    }
}

#[task]
struct Charge(&'static str);

#[task]
impl Charge {
    register!(middleware, Timeout::millis(20), if: |task| task.0 == "timeout");
    register!(retry, on: [Flaky], limit: 1, delay: Duration::ZERO);

    async fn work(&mut self, cx: &mut RunContext, log: Log, charged: Arc<Notify>) -> Flow {
        if self.0 == "retry" && cx.retries() == 0 {
            return Err(Flaky.into());
        }
        log.push("charged");
        cx.on_undo(SlowRefund);
        charged.notify_one();
        match self.0 {
            "timeout" | "drop" | "hang" => pending().await,
            "" => Ok(()),
            _ => fail!(),
        }
    }
}

#[task]
struct Order(&'static str, #[input(skip)] &'static str);

#[task]
impl Order {
    register!(middleware, Transaction);
    register!(middleware, Idempotent, with: |task| match task.1 {
        "impatient" => Idempotent::key(task.0).wait(Duration::from_millis(10)).shared(),
        _ => Idempotent::key(task.0).shared(),
    });

    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        match self.1 {
            "join" => cx.join_all_async([Charge(self.1)], 2).await.map(drop),
            _ => cx.step_async(Charge(self.1)).await,
        }
    }
}

async fn a_duplicate_waits_with_no_connection_for_the_first_runs_undo(driver: Driver) {
    let database = Database::with_keys(driver, 1).await;
    for trouble in ["step", "join", "retry", "timeout", "drop"] {
        let (log, charged) = (Log::default(), Arc::new(Notify::new()));
        let run = |order: Order| {
            order.execute_in(database.context().with(log.clone()).with(charged.clone()))
        };
        let first = tokio::spawn(run(Order(trouble, trouble)));
        charged.notified().await;
        if trouble == "drop" {
            first.abort();
        }
        assert!(run(Order(trouble, "")).await.unwrap().is_success());
        assert_eq!(log.take(), "charged refunded charged", "{trouble}");
    }
}

/// On SQLite the first run holds the only write lock, so a duplicate waits for that instead.
#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn duplicates_leave_the_pool_to_others_and_give_up_as_in_progress() {
    let database = Database::with_keys(Driver::Postgres, 2).await;
    let (log, charged) = (Log::default(), Arc::new(Notify::new()));
    let run =
        |order: Order| order.execute_in(database.context().with(log.clone()).with(charged.clone()));
    let _first = tokio::spawn(run(Order("slow", "hang")));
    charged.notified().await;
    let _duplicates = [(); 4].map(|()| tokio::spawn(run(Order("slow", ""))));
    let impatient = run(Order("slow", "impatient")).await.unwrap();
    assert_eq!(impatient.code(), Some("idempotency_in_progress"));
    assert!(run(Order("other", "")).await.unwrap().is_success());
    assert_eq!(log.take(), "charged charged");
}

on_sqlx!(a_duplicate_waits_with_no_connection_for_the_first_runs_undo);
