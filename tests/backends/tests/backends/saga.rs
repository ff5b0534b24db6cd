//! `Saga`: its late transaction, its early steps and its undos.

use std::future::pending;
use std::time::Duration;

use cmdx::middleware::{Cache, Idempotent, Isolation, Saga, Transaction};
use cmdx::prelude::*;
use cmdx_tests::{Flaky, Log};
use tokio::time::{sleep, timeout};

use crate::databases::{Database, Driver, ORPHAN, Pool, execute, note, on_sqlx};
use crate::workers::{Queue, Script, script, task, until};

on_sqlx!(
    it_holds_no_connection_until_it_begins_and_then_saves_all,
    a_saga_with_nothing_to_store_takes_no_connection,
    an_accessor_or_a_step_that_comes_too_early_is_told_what_to_call,
    a_discarded_attempt_takes_its_whole_transaction_with_it,
    a_layers_discarded_attempt_does_so_too,
    nested_it_is_a_time_limit_and_a_transaction,
    a_transaction_of_the_same_task_begins_it,
    it_takes_a_database_of_its_own_and_a_level_as_a_transaction_does,
    undos_of_steps_joins_and_batches_run_last_first_or_are_cancelled,
    an_undo_falls_due_after_the_deadline,
    an_early_step_must_be_undoable,
    an_undo_or_a_commit_action_needs_no_undo_of_its_own,
    an_early_step_that_retries_does_not_wait_for_itself,
    the_limit_cancels_work_but_not_a_commit,
    a_dropped_future_rolls_back_and_undoes,
    a_refused_commit_undoes,
    each_failure_point_leaves_all_or_nothing,
    a_cache_entry_is_forgotten_again_at_the_commit,
);

/// Runs the rest again, whatever became of it.
#[middleware]
async fn twice<T: Task + Send>(task: &mut T, cx: &mut RunContext, next: impl AsyncNext<T>) -> Flow {
    let _ = next.attempt(task, cx).await;
    next.attempt(task, cx).await.map(drop)
}

pub fn saga(script: Script) -> Script {
    script.saga(Saga::secs(60))
}

/// A step that commits a note, with a durable undo of the same text.
fn early(text: &'static str) -> Script {
    script!(|cx| {
        cx.on_undo_durably(task(text)).await?;
        execute(cx, note(text)).await
    })
}

pub async fn save(cx: &mut RunContext, text: &str) -> Flow {
    cx.begin_transaction().await?;
    execute(cx, note(text)).await
}

pub async fn error_of(queue: &Queue, script: Script) -> cmdx::Error {
    script
        .execute_in(queue.context()())
        .await
        .and_then(Outcome::into_value)
        .unwrap_err()
}

async fn one_connection(driver: Driver) -> Queue {
    Queue::on(Database::alone(driver, 1).await).await
}

async fn it_holds_no_connection_until_it_begins_and_then_saves_all(driver: Driver) {
    let mut queue = one_connection(driver).await;
    let order = script!(|cx| {
        early("release").nest(cx).await?;
        cx.on_undo_durably(task("refund")).await?;
        cx.require::<Pool>()?.execute(note("unrelated")).await;
        save(cx, "order").await?;
        cx.begin_transaction().await?;
        cx.on_commit(task("committed"));
        cx.enqueue("do", task("mail")).await
    });
    queue.run(saga(order)).await.into_value().unwrap();
    assert_eq!(
        queue.database.take_notes().await,
        ["order", "release", "unrelated"]
    );
    assert_eq!(
        (&*queue.states().await, &*queue.log.take()),
        ("Pending 0", "committed")
    );
    assert!(!queue.recover().await.contains("re"));
}

async fn a_saga_with_nothing_to_store_takes_no_connection(driver: Driver) {
    let queue = one_connection(driver).await;
    let holder = script!(|cx| {
        let quiet = script!(|cx| {
            cx.on_undo(task("undone"));
            cx.on_commit(task("committed"));
            Ok(())
        });
        let other = cx
            .require::<Pool>()?
            .context()
            .with(cx.require::<Log>()?.clone());
        let other = other.with(tokio::sync::watch::channel(true).1);
        Ok(saga(quiet).execute_in(other).await?.into_value()?)
    });
    queue.run(holder).await.into_value().unwrap();
    assert_eq!(queue.log.take(), "committed");
}

async fn an_accessor_or_a_step_that_comes_too_early_is_told_what_to_call(driver: Driver) {
    let queue = Queue::new(driver).await;
    let begin = || script!(|cx| cx.begin_transaction().await).under(None);
    for (script, words) in [
        (
            saga(script!(|cx| execute(cx, note("a")).await)),
            "call `cx.begin_transaction().await?` first",
        ),
        (
            saga(script!(|cx| cx.enqueue("do", task("a")).await)),
            "call `cx.begin_transaction().await?` first",
        ),
        (
            saga(script!(|cx| begin().nest(cx).await)),
            "only the task that has the `Saga`",
        ),
        (
            saga(script!(|cx| cx
                .join_async((begin(), begin()))
                .await
                .map(drop))),
            "only the task that has the `Saga`",
        ),
        (begin(), "needs a `Saga` or a `Transaction`"),
        (script!(|_cx| Ok(())).saga(Saga::secs(0)), "above zero"),
    ] {
        let error = format!("{:#}", anyhow::Error::from(error_of(&queue, script).await));
        assert!(error.contains(words), "{error}");
    }
    let plain = script!(|cx| {
        save(cx, "plain").await?;
        begin().nest(cx).await
    });
    queue.run(plain).await.into_value().unwrap();
    assert_eq!(queue.database.take_notes().await, ["plain"]);
}

async fn a_discarded_attempt_takes_its_whole_transaction_with_it(driver: Driver) {
    let mut queue = one_connection(driver).await;
    let order = script!(|cx| {
        let is_first = cx.retries() == 0;
        cx.on_undo_durably(task(if is_first { "write" } else { "kept" }))
            .await?;
        cx.require::<Pool>()?.execute("DELETE FROM people").await;
        save(cx, if is_first { "first" } else { "second" }).await?;
        if is_first { Err(Flaky.into()) } else { Ok(()) }
    });
    queue.run(saga(order)).await.into_value().unwrap();
    assert_eq!(queue.database.take_notes().await, ["second", "undone"]);
    assert_eq!(queue.recover().await, "write");
}

async fn a_layers_discarded_attempt_does_so_too(driver: Driver) {
    #[task]
    struct Order(u8);

    #[task]
    impl Order {
        register!(middleware, Saga::secs(60));
        register!(middleware, twice);

        async fn work(&mut self, cx: &mut RunContext) -> Flow {
            self.0 += 1;
            save(cx, &self.0.to_string()).await?;
            if self.0 == 1 {
                Err("lost".into())
            } else {
                Ok(())
            }
        }
    }

    let database = Database::new(driver).await;
    Order(0)
        .execute_in(database.context())
        .await
        .unwrap()
        .into_value()
        .unwrap();
    assert_eq!(database.take_notes().await, ["2"]);
}

async fn nested_it_is_a_time_limit_and_a_transaction(driver: Driver) {
    let queue = one_connection(driver).await;
    let order = script!(|cx| {
        saga(script!(|cx| execute(cx, note("kept")).await))
            .nest(cx)
            .await?;
        let slow = script!(|cx| {
            save(cx, "late").await?;
            pending().await
        });
        let outcome = cx.run_async(slow.saga(Saga::millis(200))).await?;
        assert_eq!(outcome.code(), Some("timeout"));

        // The limit also ends a wait for the connection that this transaction has.
        let waiting =
            script!(|cx| script!(|_cx| Ok(())).saga(Saga::millis(50)).nest(cx).await).under(None);
        let outcome = waiting.execute_in(cx.require::<Pool>()?.context()).await?;
        assert_eq!(outcome.code(), Some("timeout"));
        Ok(())
    });
    queue.run(order).await.into_value().unwrap();
    assert_eq!(queue.database.take_notes().await, ["kept"]);
}

async fn a_transaction_of_the_same_task_begins_it(driver: Driver) {
    let mut queue = Queue::new(driver).await;
    let order = saga(early("refund")).under(Some(Transaction::default()));
    queue.run(order).await.into_value().unwrap();
    assert_eq!(
        (
            queue.database.take_notes().await.len(),
            &*queue.recover().await
        ),
        (1, "")
    );
}

async fn it_takes_a_database_of_its_own_and_a_level_as_a_transaction_does(driver: Driver) {
    let (queue, other) = (Queue::new(driver).await, Database::new(driver).await);
    let layer = match other.pool.clone() {
        Pool::Postgres(pool) => Saga::secs(60).database(pool),
        Pool::Sqlite(pool) => Saga::secs(60).database(pool),
        Pool::Rusqlite(_) => unreachable!(),
    };
    let order = script!(|cx| {
        cx.begin_transaction().await?;
        let level = match driver {
            Driver::Postgres => "current_setting('transaction_isolation')",
            _ => "'serializable'",
        };
        execute(cx, format!("INSERT INTO notes VALUES ({level}, NULL)")).await
    });
    queue
        .run(order.saga(layer.isolation(Isolation::Serializable)))
        .await
        .into_value()
        .unwrap();
    assert_eq!(other.take_notes().await, ["serializable"]);
    assert_eq!(queue.database.take_notes().await.len(), 0);
}

async fn undos_of_steps_joins_and_batches_run_last_first_or_are_cancelled(driver: Driver) {
    let mut queue = Queue::new(driver).await;
    for fails in [true, false] {
        let order = script!(|cx| {
            early("step").nest(cx).await?;
            cx.join_async((early("join"), early("join"))).await?;
            cx.join_all_async([early("batch"), early("batch")], 2)
                .await?;
            cx.on_undo_durably(task("own")).await?;
            if fails { fail!() } else { Ok(()) }
        });
        assert_eq!(queue.run(saga(order)).await.is_failed(), fails);
        assert_eq!(queue.database.take_notes().await.len(), 5);
        assert_eq!(
            queue.log.take(),
            if fails {
                "own batch batch join join step"
            } else {
                ""
            }
        );
        assert_eq!(queue.recover().await, "");
    }
}

async fn an_undo_falls_due_after_the_deadline(driver: Driver) {
    let mut queue = Queue::new(driver).await;
    queue.jobs = queue.jobs.undo_delay(Duration::from_secs(1000));
    let order = script!(|cx| {
        // A step's own, shorter limit does not count.
        early("release").saga(Saga::secs(20)).nest(cx).await
    });
    queue
        .run(order.saga(Saga::secs(500)))
        .await
        .into_value()
        .unwrap();
    let seconds = match driver {
        Driver::Postgres => "CAST(extract(epoch FROM run_at - now()) AS INTEGER)",
        _ => "run_at - unixepoch()",
    };
    let due = queue
        .undo_sql(&format!("SELECT CAST({seconds} AS TEXT) FROM @jobs"))
        .await;
    assert!((1400..=1501).contains(&due[0].parse().unwrap()), "{due:?}");
}

async fn an_early_step_must_be_undoable(driver: Driver) {
    #[task]
    struct Hold;

    #[task]
    impl Hold {
        register!(middleware, Transaction);

        async fn work(&mut self, cx: &mut RunContext) -> Flow {
            execute(cx, note("held")).await
        }

        async fn rollback(&mut self) {}
    }

    let queue = Queue::new(driver).await;
    queue.database.pool.set_up_keys().await;
    let write = || script!(|cx| execute(cx, note("write")).await);
    let keyed = || early("keyed").keyed(Idempotent::key("a").shared());
    for (script, words) in [
        (
            script!(|cx| write().nest(cx).await),
            "has registered no undo",
        ),
        (
            script!(|cx| cx.join_async((write(), write())).await.map(drop)),
            "has registered no undo",
        ),
        (
            script!(|cx| script!(|cx| cx.enqueue("do", task("a")).await)
                .nest(cx)
                .await),
            "has registered no undo",
        ),
        (
            script!(|cx| keyed().nest(cx).await),
            "cannot be `Idempotent`",
        ),
    ] {
        let error = format!(
            "{:#}",
            anyhow::Error::from(error_of(&queue, saga(script)).await)
        );
        assert!(error.contains(words), "{error}");
        assert_eq!(
            (
                queue.database.take_notes().await.len(),
                &*queue.states().await
            ),
            (0, "")
        );
    }

    let order = script!(|cx| {
        let read = script!(|cx| execute(cx, "SELECT 1").await);
        read.under(Some(Transaction::default().read_only()))
            .nest(cx)
            .await?;
        script!(|_cx| Ok(())).nest(cx).await?;
        cx.step_async(Hold).await?;
        cx.begin_transaction().await?;
        keyed().nest(cx).await?;
        write().nest(cx).await
    });
    queue.run(saga(order)).await.into_value().unwrap();
    assert_eq!(
        queue.database.take_notes().await,
        ["held", "keyed", "write"]
    );
}

async fn an_undo_or_a_commit_action_needs_no_undo_of_its_own(driver: Driver) {
    let queue = Queue::new(driver).await;
    let order = script!(|cx| {
        cx.on_undo(task("write"));
        cx.on_commit(task("write"));
        if cx.retries() == 0 {
            Err(Flaky.into())
        } else {
            Ok(())
        }
    });
    let outcome = queue.run(saga(order)).await;
    assert!(outcome.is_success() && outcome.unfinished().is_empty());
    assert_eq!(queue.database.take_notes().await, ["undone", "undone"]);
}

/// On SQLite, deleting the first attempt's undo needs the write lock that the step has.
async fn an_early_step_that_retries_does_not_wait_for_itself(driver: Driver) {
    let mut queue = Queue::new(driver).await;
    let step = || {
        script!(|cx| {
            cx.on_undo_durably(task("release")).await?;
            execute(cx, note("held")).await?;
            if cx.retries() == 0 {
                Err(Flaky.into())
            } else {
                Ok(())
            }
        })
    };
    queue
        .run(saga(script!(|cx| step().nest(cx).await)))
        .await
        .into_value()
        .unwrap();
    until(async || queue.undos().await == 1).await;
    assert_eq!(
        (
            queue.database.take_notes().await.len(),
            &*queue.recover().await
        ),
        (1, "release")
    );
}

async fn the_limit_cancels_work_but_not_a_commit(driver: Driver) {
    let mut queue = Queue::new(driver).await;
    for has_begun in [false, true] {
        let order = script!(|cx| {
            cx.on_undo_durably(task("refund")).await?;
            if has_begun {
                save(cx, "order").await?;
            }
            pending().await
        });
        let outcome = queue.run(order.saga(Saga::secs(1))).await;
        assert_eq!(outcome.reason(), Some("Task timed out after 1 second"));
        assert_eq!(
            (
                queue.database.take_notes().await.len(),
                &*queue.recover().await
            ),
            (0, "refund")
        );
    }

    // Another transaction keeps the fence until the limit has passed.
    let lock = match driver {
        Driver::Postgres => "LOCK TABLE apalis.cmdx_undo_fences",
        _ => "SELECT 1",
    };
    let other = script!(|cx| {
        execute(cx, lock).await?;
        cx.require::<Log>()?.push("locked");
        sleep(Duration::from_secs(2)).await;
        Ok(())
    });
    let order = async {
        until(async || !queue.log.marks().is_empty()).await;
        queue
            .run(script!(|cx| cx.on_undo_durably(task("refund")).await).saga(Saga::secs(1)))
            .await
    };
    assert!(tokio::join!(queue.run(other), order).1.is_success());
    assert_eq!(queue.recover().await, "locked");
}

async fn a_dropped_future_rolls_back_and_undoes(driver: Driver) {
    let mut queue = one_connection(driver).await;
    for has_begun in [false, true] {
        let order = script!(|cx| {
            early("release").nest(cx).await?;
            cx.on_undo_durably(task("write")).await?;
            if has_begun {
                save(cx, "order").await?;
            }
            cx.require::<Log>()?.push("waiting");
            pending().await
        });
        tokio::select! {
            _ = queue.run(saga(order)) => unreachable!(),
            () = until(async || !queue.log.marks().is_empty()) => {}
        }
        until(async || queue.undos().await == 0).await;
        assert_eq!(queue.database.take_notes().await, ["release", "undone"]);
        assert_eq!(queue.recover().await, "waiting write release");
    }
}

async fn a_refused_commit_undoes(driver: Driver) {
    let mut queue = Queue::new(driver).await;
    let order = script!(|cx| {
        cx.on_undo_durably(task("refund")).await?;
        cx.begin_transaction().await?;
        execute(cx, ORPHAN).await
    });
    error_of(&queue, saga(order)).await;
    assert_eq!(
        (
            queue.database.take_notes().await.len(),
            &*queue.recover().await
        ),
        (0, "refund")
    );
}

async fn each_failure_point_leaves_all_or_nothing(driver: Driver) {
    let (queue, mut names) = (Queue::new(driver).await, Vec::new());
    queue.database.pool.set_up_keys().await;
    for point in cmdx::testing::failure_points() {
        let order = script!(|cx| {
            early("release").nest(cx).await?;
            save(cx, "order").await
        });
        let order = saga(order).keyed(Idempotent::key("one").shared());
        let _ = order.execute_in(point.arm(queue.context()())).await;
        let (notes, log) = (queue.database.take_notes().await, queue.log.take());
        let keys = queue.sql("SELECT key FROM cmdx_idempotency").await.len();
        let has = |text: &str| notes.iter().any(|note| note == text);
        assert_eq!(
            (has("order"), keys == 1),
            (!point.was_reached(), !point.was_reached()),
            "{point}"
        );
        assert!(
            !has("release") || has("order") != (log == "release"),
            "{point}: {log}"
        );
        names.push(point.to_string());
    }
    assert_eq!(
        names.iter().filter(|name| name.contains("commit")).count(),
        2,
        "{names:?}"
    );
}

async fn a_cache_entry_is_forgotten_again_at_the_commit(driver: Driver) {
    #[task]
    struct Price(String);

    #[task]
    impl Price {
        register!(middleware, Cache::secs(600));

        async fn work(&mut self) {}
    }

    let (queue, price) = (Queue::new(driver).await, move || {
        Price(format!("{driver:?}"))
    });
    let order = script!(|cx| {
        Cache::secs(600).forget_async(&price(), cx).await?;
        price().execute().await?.into_value()?;
        save(cx, "new price").await
    });
    queue.run(saga(order)).await.into_value().unwrap();
    let first = price().execute().await.unwrap().metadata().clone();
    assert_ne!(&first, price().execute().await.unwrap().metadata());
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn after_a_commit_of_unknown_fate_it_is_neither_undone_nor_run_again() {
    #[task]
    struct Order(bool);

    #[task]
    impl Order {
        register!(middleware, twice);
        register!(middleware, Saga::secs(2));

        async fn work(&mut self, cx: &mut RunContext, log: Log) -> Flow {
            log.push("work");
            if self.0 {
                cx.on_undo_durably(task("refund")).await?;
            }
            save(cx, "lost").await
        }
    }

    let mut queue = Queue::new(Driver::Postgres).await;
    queue
        .database
        .pool
        .execute(crate::durable_undo::DIE_AT_COMMIT)
        .await;
    for (has_undo, later) in [(true, "refund"), (false, "")] {
        Order(has_undo)
            .execute_in(queue.context()())
            .await
            .map(drop)
            .unwrap_err();
        assert_eq!(
            (&*queue.log.take(), &*queue.recover().await),
            ("work", later)
        );
    }
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn a_conflict_undoes_the_whole_saga_and_runs_it_again() {
    #[task]
    struct Order;

    #[task]
    impl Order {
        register!(
            middleware,
            Saga::secs(60).isolation(Isolation::RepeatableRead)
        );
        register!(retry, on: sqlx::Error, limit: 1, delay: Duration::ZERO);

        async fn work(&mut self, cx: &mut RunContext, pool: Pool) -> Flow {
            early("release").nest(cx).await?;
            save(cx, "order").await?;
            if cx.retries() == 0 {
                pool.execute("UPDATE people SET name = name").await;
            }
            execute(cx, "UPDATE people SET name = name").await
        }
    }

    let mut queue = Queue::new(Driver::Postgres).await;
    queue
        .database
        .pool
        .execute("INSERT INTO people VALUES ('Ada')")
        .await;
    let outcome = timeout(Duration::from_secs(60), Order.execute_in(queue.context()()))
        .await
        .unwrap()
        .unwrap();
    assert_eq!((outcome.is_success(), outcome.retries()), (true, 1));
    assert_eq!(
        queue.database.take_notes().await,
        ["order", "release", "release"]
    );
    assert_eq!(queue.recover().await, "release");
}

#[test]
fn it_takes_the_place_of_a_transaction_in_a_stack() {
    struct Write;

    #[stack]
    impl Write {
        register!(middleware, Transaction);
        register!(middleware, Idempotent::key("a"));
    }

    #[task]
    struct Order;

    #[task(extends = Write)]
    impl Order {
        register!(middleware, Saga::secs(30), replace: Transaction);
        register!(middleware, cmdx::middleware::Timing, before: [Transaction]);

        async fn work(&mut self) {}
    }

    let text = Order::explain().to_string();
    let place = |name| text.find(name).unwrap_or_else(|| panic!("{text}"));
    assert!(
        place("Timing") < place("Saga (counts as Transaction)")
            && place("Saga") < place("Idempotent")
    );
    assert_eq!(text.matches("Transaction").count(), 2, "{text}");
}
