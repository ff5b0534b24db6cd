//! `Idempotent` under `Saga`: leases, and the duplicates that meet them.

use std::time::Duration;

use cmdx::middleware::{Idempotent, Isolation, Saga};
use cmdx::prelude::*;
use cmdx_tests::{Flaky, Log};
use futures_util::future::join_all;
use tokio::sync::watch;

use crate::databases::{Database, Driver, Pool, on_sqlx};
use crate::saga::{error_of, saga, save};
use crate::shop::{Market, SHOP};
use crate::workers::{Queue, Script, script, task, until};

on_sqlx!(
    a_duplicate_waits_with_no_connection_and_replays,
    a_duplicate_of_another_process_gives_up_or_starts_afresh,
    a_failure_frees_its_key_only_after_its_undos,
    a_retry_keeps_the_lease_and_an_idle_skip_frees_it,
    a_saga_that_has_lost_its_lease_stores_and_frees_nothing,
    setup_adds_the_column_and_without_it_only_a_saga_is_refused,
    a_key_of_any_text_is_leased,
);

const LEASE: &str = "'\"in progress\"'";

fn key() -> Idempotent {
    Idempotent::key("one").shared()
}

fn order() -> Script {
    saga(script!(|cx| save(cx, "order").await)).keyed(key())
}

async fn with_keys(driver: Driver, connections: u32) -> Queue {
    let queue = Queue::on(Database::alone(driver, connections).await).await;
    queue.database.pool.set_up_keys().await;
    queue
}

async fn leases(queue: &Queue) -> usize {
    queue
        .sql(&format!(
            "SELECT owner FROM cmdx_idempotency WHERE result = {LEASE}"
        ))
        .await
        .len()
}

/// Writes the lease of a saga in another process.
async fn lease(queue: &Queue) {
    let columns = "scope, key, digest, result, expires_at, owner";
    queue.sql(&format!("INSERT INTO cmdx_idempotency ({columns}) VALUES ('Script', 'one', '', {LEASE}, 9e15, 'other')")).await;
}

async fn a_duplicate_waits_with_no_connection_and_replays(driver: Driver) {
    let queue = with_keys(driver, 1).await;
    let slow = || {
        let script = script!(|cx| {
            cx.require::<watch::Receiver<bool>>()?
                .clone()
                .wait_for(|is_open| *is_open)
                .await?;
            save(cx, "order").await
        });
        queue.run(saga(script).keyed(key()))
    };
    let open = async {
        until(async || leases(&queue).await == 1).await;
        queue.gate.send_replace(true);
    };
    let (outcomes, ()) = tokio::join!(join_all([slow(), slow(), slow()]), open);
    assert_eq!(
        outcomes
            .iter()
            .filter(|outcome| outcome.metadata().contains_key("replayed"))
            .count(),
        2
    );
    assert_eq!(
        (
            queue.database.take_notes().await.len(),
            leases(&queue).await
        ),
        (1, 0)
    );
    let plain = script!(|cx| save(cx, "plain").await).keyed(key());
    assert_eq!(queue.run(plain).await.metadata()["replayed"], true);
}

async fn a_duplicate_of_another_process_gives_up_or_starts_afresh(driver: Driver) {
    let queue = with_keys(driver, 1).await;
    lease(&queue).await;
    for duplicate in [
        order().keyed(key().wait(Duration::from_millis(100))),
        order().saga(Saga::secs(3)),
        script!(|cx| save(cx, "plain").await).keyed(key()),
    ] {
        let error = error_of(&queue, duplicate).await;
        assert_eq!(
            (error.code(), error.http_status()),
            (Some("idempotency_in_progress"), 409)
        );
    }
    assert_eq!(leases(&queue).await, 1);

    for end in [
        "DELETE FROM cmdx_idempotency",
        "UPDATE cmdx_idempotency SET expires_at = 1",
    ] {
        let other = async {
            tokio::time::sleep(Duration::from_millis(200)).await;
            assert_eq!(queue.database.take_notes().await.len(), 0);
            queue.sql(end).await;
        };
        tokio::join!(queue.run(order()), other)
            .0
            .into_value()
            .unwrap();
        assert_eq!(queue.database.take_notes().await, ["order"]);
        queue.sql("DELETE FROM cmdx_idempotency").await;
        lease(&queue).await;
    }
}

async fn a_failure_frees_its_key_only_after_its_undos(driver: Driver) {
    let queue = with_keys(driver, 1).await;
    for end in ["fail", "timeout", "drop"] {
        queue.gate.send_replace(false);
        let failing = script!(|cx| {
            cx.on_undo(task("hold"));
            save(cx, "order").await?;
            cx.require::<Log>()?.push("saved");
            if end == "fail" {
                fail!()
            } else {
                std::future::pending().await
            }
        });
        let run = async {
            tokio::select! {
                _ = queue.run(failing.saga(Saga::secs(2)).keyed(key())) => {}
                () = until(async || !queue.log.marks().is_empty()), if end == "drop" => {}
            }
        };
        let watch = async {
            until(async || queue.log.marks().len() == 2).await;
            assert_eq!(leases(&queue).await, 1, "{end}");
            queue.gate.send_replace(true);
        };
        tokio::join!(run, watch);
        until(async || {
            queue
                .sql("SELECT key FROM cmdx_idempotency")
                .await
                .is_empty()
        })
        .await;
        assert_eq!(
            (queue.database.take_notes().await.len(), &*queue.log.take()),
            (0, "saved hold")
        );
    }
}

async fn a_retry_keeps_the_lease_and_an_idle_skip_frees_it(driver: Driver) {
    let queue = with_keys(driver, 1).await;
    assert!(
        queue
            .run(saga(script!(|_cx| skip!())).keyed(key()))
            .await
            .is_skipped()
    );
    let flaky = script!(|cx| {
        let leased = cx
            .require::<Pool>()?
            .strings("SELECT result FROM cmdx_idempotency")
            .await;
        assert_eq!(leased, ["\"in progress\""]);
        save(cx, "order").await?;
        if cx.retries() == 0 {
            Err(Flaky.into())
        } else {
            Ok(())
        }
    });
    assert_eq!(queue.run(saga(flaky).keyed(key())).await.retries(), 1);
    assert_eq!(queue.run(order()).await.metadata()["replayed"], true);
    assert_eq!(queue.database.take_notes().await, ["order"]);
}

async fn a_saga_that_has_lost_its_lease_stores_and_frees_nothing(driver: Driver) {
    let queue = with_keys(driver, 3).await;
    // Another saga has taken the key, or a `Transaction` has, which leaves the owner as it is.
    for change in ["owner = 'other'", "result = '{}'"] {
        for level in [Isolation::ReadCommitted, Isolation::Serializable] {
            let late = script!(|cx| {
                cx.on_undo(task("refund"));
                if driver == Driver::Postgres {
                    save(cx, "order").await?;
                }
                cx.require::<Pool>()?
                    .execute(format!("UPDATE cmdx_idempotency SET {change}"))
                    .await;
                save(cx, "order").await
            });
            let error = error_of(
                &queue,
                late.saga(Saga::secs(60).isolation(level)).keyed(key()),
            )
            .await;
            assert_eq!(
                (error.code(), &*queue.log.take()),
                (Some("expired"), "refund"),
                "{error}"
            );
            assert_eq!(queue.database.take_notes().await.len(), 0);
            assert_eq!(
                queue
                    .sql(&format!(
                        "DELETE FROM cmdx_idempotency WHERE {change} RETURNING key"
                    ))
                    .await,
                ["one"]
            );
        }
    }
}

async fn setup_adds_the_column_and_without_it_only_a_saga_is_refused(driver: Driver) {
    let queue = with_keys(driver, 3).await;
    queue
        .sql("ALTER TABLE cmdx_idempotency DROP COLUMN owner")
        .await;
    let plain = script!(|cx| {
        if driver == Driver::Postgres {
            // This transaction has the table, so the column cannot be added now.
            cx.require::<Pool>()?.set_up_keys().await;
        }
        save(cx, "plain").await
    });
    queue.run(plain.keyed(key())).await.into_value().unwrap();
    let error = format!("{:#}", anyhow::Error::from(error_of(&queue, order()).await));
    assert!(error.contains("call `Idempotent::setup`"), "{error}");
    queue.database.pool.set_up_keys().await;
    assert_eq!(queue.run(order()).await.metadata()["replayed"], true);
}

async fn a_key_of_any_text_is_leased(driver: Driver) {
    let queue = with_keys(driver, 1).await;
    for text in [
        "'; --".to_owned(),
        "a\0b".to_owned(),
        String::from_iter((0..9000).map(|_| fastrand::alphabetic())),
    ] {
        let key = Idempotent::key(text).shared();
        assert!(
            queue
                .run(saga(script!(|_cx| fail!())).keyed(key.clone()))
                .await
                .is_failed()
        );
        for _ in 0..2 {
            queue
                .run(order().keyed(key.clone()))
                .await
                .into_value()
                .unwrap();
        }
        assert_eq!(
            (
                queue.database.take_notes().await.len(),
                leases(&queue).await
            ),
            (1, 0)
        );
    }
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn a_duplicate_outwaits_another_processs_open_transaction() {
    let queue = with_keys(Driver::Postgres, 2).await;
    let Pool::Postgres(pool) = &queue.database.pool else {
        unreachable!()
    };
    let mut open = pool.begin().await.unwrap();
    let claim = "INSERT INTO cmdx_idempotency (scope, key, digest, expires_at) VALUES ('Script', 'one', '', 9e15)";
    sqlx::query(claim).execute(&mut *open).await.unwrap();
    let error = error_of(
        &queue,
        order().keyed(key().wait(Duration::from_millis(300))),
    )
    .await;
    assert_eq!(error.code(), Some("idempotency_in_progress"));
    let other = async {
        tokio::time::sleep(Duration::from_millis(400)).await;
        open.rollback().await.unwrap();
    };
    tokio::join!(queue.run(order()), other)
        .0
        .into_value()
        .unwrap();
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn unrelated_serializable_sagas_never_conflict() {
    let mut queue = with_keys(Driver::Postgres, 20).await;
    queue.start_worker();
    let orders = (0..300).map(|number| {
        let order = script!(|cx| {
            cx.on_undo_durably(task("refund")).await?;
            save(cx, "order").await?;
            cx.enqueue("mail", task("mail")).await
        });
        queue.run(
            order
                .saga(Saga::secs(90).isolation(Isolation::Serializable))
                .keyed(Idempotent::key(number).shared()),
        )
    });
    assert!(
        join_all(orders)
            .await
            .iter()
            .all(|outcome| outcome.is_success())
    );
    assert_eq!(
        (
            queue.database.take_notes().await.len(),
            &*queue.recover().await
        ),
        (300, "")
    );
}

async fn the_last_release_runs_no_leased_key_and_its_keys_replay(driver: Driver) {
    let (market, old) = (Market::new(driver).await, crate::upgrade::released_shop());
    let ask = |program, key| market.ask(program, 0, &format!("key:{key}")).1;
    assert_eq!(ask(&old, "old"), r#"Ok("by a transaction")"#);
    assert_eq!(ask(SHOP, "old"), r#"Ok("by a transaction")"#);

    let (saga, line) = market.ask(SHOP, 0, "key:held");
    assert_eq!(line, "leased");
    assert!(ask(&old, "held").starts_with("Err("));
    drop(saga);
    assert_eq!(
        market
            .count(&format!("cmdx_idempotency WHERE result = {LEASE}"))
            .await,
        1
    );
    assert_eq!(ask(SHOP, "new"), r#"Ok("by a saga")"#);
}

#[tokio::test]
#[ignore = "needs the last release's shop at CMDX_RELEASED_SHOP"]
async fn beside_the_last_release_on_sqlite() {
    the_last_release_runs_no_leased_key_and_its_keys_replay(Driver::Sqlite).await;
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL, and the last release's shop at CMDX_RELEASED_SHOP"]
async fn beside_the_last_release_on_postgres() {
    the_last_release_runs_no_leased_key_and_its_keys_replay(Driver::Postgres).await;
}
