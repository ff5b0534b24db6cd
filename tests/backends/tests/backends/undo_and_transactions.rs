//! When an undo that uses the database runs, and what is reported if its rows are lost.

use std::future::pending;
use std::time::Duration;

use cmdx::middleware::{Timeout, Transaction};
use cmdx::prelude::*;
use cmdx_tests::{Flaky, Log};
use futures_util::future::join_all;
use tokio::sync::oneshot;

use crate::databases::{Database, Driver, execute, note, on_each_driver, on_sqlx};

/// It waits for ever on another connection if an open transaction has written the same person.
fn claim(person: impl std::fmt::Display) -> String {
    format!("INSERT INTO people VALUES ('{person}') ON CONFLICT DO NOTHING")
}

fn unfinished(report: &Report) -> Vec<&str> {
    Vec::from_iter(report.unfinished().iter().map(|action| action.name()))
}

macro_rules! suite {
    ($(#[$attribute:meta])?) => {
        #[task]
        struct Refund;

        works!(Refund { register!(middleware, Transaction); } -> ());

        impl Refund {
            async fn body(&mut self, cx: &mut RunContext) -> Flow {
                cx.require::<Log>()?.push("refund");
                execute(cx, claim("ada")).await?;
                execute(cx, note("refund")).await
            }
        }

        /// It fails in this many attempts, and has two.
        #[task]
        struct Charge(u32);

        works!(Charge { register!(retry, on: [Flaky], limit: 1, delay: Duration::ZERO); } -> ());

        impl Charge {
            async fn body(&mut self, cx: &mut RunContext) -> Flow {
                cx.require::<Log>()?.push("charge");
                cx.on_undo(Refund);
                match self.0 {
                    u32::MAX => fail!(),
                    faults if cx.retries() < faults => Err(Flaky.into()),
                    _ => Ok(()),
                }
            }
        }

        const DECLINED: Charge = Charge(u32::MAX);

        #[task]
        struct Order(&'static str);

        works!(Order { register!(middleware, Transaction); } -> ());

        impl Order {
            async fn body(&mut self, cx: &mut RunContext) -> Flow {
                execute(cx, claim("ada")).await?;
                execute(cx, note("order")).await?;
                for word in self.0.split(' ') {
                    match word {
                        "declined?" => step(cx, DECLINED).await?,
                        "declined" => drop(step(cx, DECLINED).await),
                        "charge" => step(cx, Charge(0)).await?,
                        "flaky" => step(cx, Charge(1)).await?,
                        "down" => step(cx, Charge(2)).await?,
                        "fail" => fail!(),
                        mark => cx.require::<Log>()?.push(mark),
                    }
                }
                Ok(())
            }
        }

        #[tokio::test]
        $(#[$attribute])?
        async fn a_failed_steps_undo_is_kept_or_else_listed() {
            let database = Database::new(DRIVER).await;
            for (script, marks, notes, lost) in [
                ("declined?", "charge refund", "refund", 0),
                ("declined then fail", "charge then refund", "refund", 0),
                ("declined then", "charge then refund", "order refund", 0),
                ("declined then charge", "charge then refund charge", "order refund", 0),
                ("flaky", "charge refund charge", "order refund", 0),
                ("declined charge fail", "charge refund charge refund", "refund", 1),
                ("down", "charge refund charge refund", "refund", 1),
            ] {
                let log = Log::default();
                let outcome = run(Order(script), database.context().with(log.clone())).await.unwrap();
                assert_eq!(log.take(), marks, "{script}");
                assert_eq!(database.take_notes().await.join(" "), notes, "{script}");
                assert_eq!(unfinished(&outcome), vec!["Refund"; lost], "{script}");
            }
        }
    };
}

mod each_driver {
    use super::*;
    on_each_driver!(suite);
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Trouble {
    Step,
    Join,
    Retry,
    Timeout,
    Drop,
}

#[task]
struct Refund(u32);

#[task]
impl Refund {
    register!(middleware, Transaction);

    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        execute(cx, claim(self.0)).await?;
        execute(cx, note(&format!("refund {}", self.0))).await
    }
}

#[task]
struct Charge(u32, Trouble, #[input(skip)] Option<oneshot::Sender<()>>);

#[task]
impl Charge {
    register!(middleware, Timeout::millis(20), if: |task| task.1 == Trouble::Timeout);
    register!(retry, on: [Flaky], limit: 1, delay: Duration::ZERO);

    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        if self.1 == Trouble::Retry && cx.retries() == 0 {
            return Err(Flaky.into());
        }
        cx.on_undo(Refund(self.0));
        self.2.take().map(|charged| charged.send(()));
        match self.1 {
            Trouble::Timeout | Trouble::Drop => pending().await,
            Trouble::Retry => Err(Flaky.into()),
            _ => fail!(),
        }
    }
}

#[task]
struct Order(#[input(skip)] Option<Charge>);

#[task]
impl Order {
    register!(middleware, Transaction);

    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        let charge = self.0.take().unwrap();
        execute(cx, claim(charge.0)).await?;
        execute(cx, note("order")).await?;
        match charge.1 {
            Trouble::Join => cx.join_all_async([charge], 2).await.map(drop),
            _ => cx.step_async(charge).await,
        }
    }
}

async fn as_many_failing_orders_as_connections_are_all_refunded(driver: Driver) {
    use Trouble::*;
    let database = Database::with_connections(driver, 3).await;
    for trouble in [Step, Join, Retry, Timeout, Drop] {
        let log = Log::default();
        let order = async |number| {
            let (charged, was_charged) = oneshot::channel();
            let order = Order(Some(Charge(number, trouble, Some(charged))));
            let run = order.execute_in(database.context().with(log.clone()));
            tokio::select! {
                outcome = run => {
                    let outcome = outcome.unwrap();
                    assert!(outcome.is_failed() && outcome.unfinished().is_empty(), "{trouble:?}: {outcome:#}");
                }
                _ = was_charged, if trouble == Drop => {}
            }
        };
        join_all([1, 2, 3].map(order)).await;
        log.idle().await;
        let notes = database.strings("DELETE FROM notes RETURNING body").await;
        assert_eq!(notes, ["refund 1", "refund 2", "refund 3"], "{trouble:?}");
        database.strings("DELETE FROM people RETURNING name").await;
    }
}

/// It writes in the open transaction, and then hangs.
#[task]
struct StuckRefund;

#[task]
impl StuckRefund {
    register!(middleware, Transaction);

    async fn work(&mut self, cx: &mut RunContext, log: Log) -> Flow {
        execute(cx, note("refund")).await?;
        log.push("stuck");
        pending().await
    }
}

/// Its undo either holds the connection, or needs the transaction to have ended.
#[task]
struct Declined(bool);

#[task]
impl Declined {
    async fn work(&mut self, cx: &mut RunContext, log: Log) -> Flow {
        let outside = cx.require::<crate::databases::Pool>()?.clone();
        match self.0 {
            true => cx.on_undo(StuckRefund),
            false => cx.on_undo(async move {
                outside.execute(note("refund")).await;
                log.push("refunded");
            }),
        }
        fail!()
    }
}

#[task]
struct GoesOn(bool);

#[task]
impl GoesOn {
    register!(middleware, Transaction);
    register!(middleware, Timeout::millis(500));

    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        execute(cx, note("order")).await?;
        let _ = cx.step_async(Declined(self.0)).await;
        cx.step_async(Refund(0)).await
    }
}

async fn no_undo_keeps_a_transaction_open_past_the_deadline(driver: Driver) {
    let (database, log) = (Database::new(driver).await, Log::default());
    let run = |holds| GoesOn(holds).execute_in(database.context().with(log.clone()));

    let outcome = run(true).await.unwrap();
    assert_eq!(unfinished(&outcome), ["StuckRefund"]);
    assert_eq!((outcome.is_failed(), log.take()), (true, "stuck".into()));
    assert!(database.take_notes().await.is_empty());

    let outcome = run(false).await.unwrap();
    assert!(outcome.is_failed() && outcome.unfinished().is_empty());
    assert_eq!(log.take(), "refunded");
    assert_eq!(database.take_notes().await, ["refund"]);
}

on_sqlx!(
    as_many_failing_orders_as_connections_are_all_refunded,
    no_undo_keeps_a_transaction_open_past_the_deadline,
);
