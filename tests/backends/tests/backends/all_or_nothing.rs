//! Money is taken exactly if the order is saved, and mail is sent only after the commit.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicI32, Ordering::SeqCst};
use std::time::Duration;

use cmdx::middleware::{Timeout, Transaction};
use cmdx::prelude::*;
use cmdx_tests::{Flaky, Log, drop_after, yield_once};
use futures_util::FutureExt;

use crate::databases::{Database, Driver, ORPHAN, execute, note};

#[derive(Clone)]
struct World {
    taken: Arc<AtomicI32>,
    mails: Log,
    database: Arc<Database>,
}

#[task]
struct Refund;

#[task]
impl Refund {
    register!(middleware, Transaction);

    async fn work(&mut self, cx: &mut RunContext, world: World) -> Flow {
        execute(cx, "SELECT 1").await?;
        // So that a drop can always fall between its statement and its end.
        for _ in 0..8 {
            yield_once().await;
        }
        world.taken.fetch_sub(1, SeqCst);
        Ok(())
    }
}

#[task]
struct Charge(&'static str);

#[task]
impl Charge {
    async fn work(&mut self, cx: &mut RunContext, world: World) -> Flow {
        world.taken.fetch_add(1, SeqCst);
        cx.on_undo(Refund);
        if self.0 == "failed statement" {
            execute(cx, "SELECT nonsense").await
        } else {
            Ok(())
        }
    }
}

#[task]
struct Order(&'static str);

#[task]
impl Order {
    register!(middleware, async |task, cx, next| {
        next.run(task, cx).await?;
        if task.0 == "error after the commit" {
            Err(Flaky)?
        } else {
            Ok(())
        }
    });
    register!(middleware, Transaction);
    register!(middleware, Timeout::millis(200), if: |task| task.0 == "timeout");
    register!(on_success, || Flow::Err(Flaky.into()), if: |task| task.0 == "error in a callback");
    register!(retry, on: [Flaky], delay: Duration::ZERO);

    async fn work(&mut self, cx: &mut RunContext, world: World) -> Flow {
        cx.step_async(Charge(self.0)).await?;
        execute(cx, note("order")).await?;
        let is_mail_down = self.0 == "failed mail";
        cx.on_commit(async move {
            anyhow::ensure!(!is_mail_down, "mail is down");
            world.mails.push(
                world
                    .database
                    .strings("SELECT body FROM notes")
                    .await
                    .concat(),
            );
            Ok(())
        });
        match self.0 {
            "rejected commit" => execute(cx, ORPHAN).await,
            "panic" => std::panic::resume_unwind(Box::new("boom")),
            "timeout" => std::future::pending().await,
            "retried" if cx.retries() < 2 => Err(Flaky.into()),
            "lost connection" => execute(cx, DIES_AT_THE_COMMIT).await,
            _ => Ok(()),
        }
    }
}

const DIES_AT_THE_COMMIT: &str = "
    CREATE FUNCTION die() RETURNS trigger AS 'BEGIN PERFORM pg_terminate_backend(pg_backend_pid()); RETURN NULL; END' LANGUAGE plpgsql;
    CREATE CONSTRAINT TRIGGER die AFTER INSERT ON people INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION die();
    INSERT INTO people VALUES ('ada')";

#[task]
struct Parent;

#[task]
impl Parent {
    register!(middleware, Transaction);

    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        cx.step_async(Order("success")).await?;
        fail!()
    }
}

/// Whether it ended by itself, and the charges, orders and mails that are left.
async fn outcome_of<T: AsyncTask>(
    database: &Arc<Database>,
    task: T,
    polls: usize,
) -> (bool, i32, String, String) {
    let world = World {
        taken: Arc::default(),
        mails: Log::default(),
        database: database.clone(),
    };
    let run = AssertUnwindSafe(task.execute_in(database.context().with(world.clone())));
    let has_ended = drop_after(polls, run.catch_unwind()).await.is_some();
    world.mails.idle().await;
    (
        has_ended,
        world.taken.load(SeqCst),
        database.take_notes().await.concat(),
        world.mails.take(),
    )
}

async fn all_or_nothing(driver: Driver) {
    let database = Arc::new(Database::new(driver).await);
    let left = |taken, order: &str, mail: &str| (true, taken, order.to_owned(), mail.to_owned());
    for (end, expected) in [
        ("success", left(1, "order", "order")),
        ("retried", left(1, "order", "order")),
        ("error after the commit", left(1, "order", "order")),
        ("failed mail", left(1, "order", "")),
        ("rejected commit", left(0, "", "")),
        ("error in a callback", left(0, "", "")),
        ("panic", left(0, "", "")),
        ("timeout", left(0, "", "")),
        ("failed statement", left(0, "", "")),
    ] {
        assert_eq!(
            outcome_of(&database, Order(end), usize::MAX).await,
            expected,
            "{end}"
        );
    }
    assert_eq!(
        outcome_of(&database, Parent, usize::MAX).await,
        left(0, "", "")
    );

    for end in ["success", "retried", "rejected commit", "failed statement"] {
        for polls in 1.. {
            let (has_ended, taken, order, mail) = outcome_of(&database, Order(end), polls).await;
            assert_eq!(
                (taken, &mail),
                (i32::from(order == "order"), &order),
                "{end}, {polls} polls"
            );
            if has_ended {
                break;
            }
        }
    }

    for point in cmdx::testing::failure_points() {
        let world = World {
            taken: Arc::default(),
            mails: Log::default(),
            database: database.clone(),
        };
        let _ = Order("success")
            .execute_in(point.arm(database.context().with(world.clone())))
            .await;
        let expected = usize::from(!point.was_reached());
        assert_eq!(
            (
                world.taken.load(SeqCst) as usize,
                database.take_notes().await.len()
            ),
            (expected, expected)
        );
    }
}

#[tokio::test]
async fn on_sqlite() {
    all_or_nothing(Driver::Sqlite).await;
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn on_postgres() {
    all_or_nothing(Driver::Postgres).await;
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn when_nobody_can_know_neither_kind_runs_and_all_are_listed() {
    let database = Arc::new(Database::new(Driver::Postgres).await);
    let world = World {
        taken: Arc::default(),
        mails: Log::default(),
        database: database.clone(),
    };
    let error = Order("lost connection")
        .execute_in(database.context().with(world.clone()))
        .await
        .unwrap_err();
    let kinds: Vec<_> = error
        .report()
        .unwrap()
        .unfinished()
        .iter()
        .map(|action| action.is_undo())
        .collect();
    assert_eq!(
        (kinds, world.taken.load(SeqCst), world.mails.take()),
        (vec![true, false], 1, String::new())
    );
    database.assert_clean().await;
}
