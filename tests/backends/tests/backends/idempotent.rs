use std::collections::{HashMap, HashSet};
use std::time::Duration;

use cmdx::middleware::{Idempotent, Isolation, Transaction};
use cmdx::prelude::*;

use crate::databases::{Database, Driver, Pool, execute, note, on_each_driver};

async fn prepared(driver: Driver, connections: u32) -> Database {
    let database = Database::with_connections(driver, connections).await;
    for _ in 0..2 {
        match &database.pool {
            Pool::Sqlite(pool) => Idempotent::setup(pool).await.unwrap(),
            Pool::Postgres(pool) => Idempotent::setup(pool).await.unwrap(),
            Pool::Rusqlite(connection) => Idempotent::setup(connection).unwrap(),
        }
    }
    database
}

async fn prune(database: &Database) -> u64 {
    match &database.pool {
        Pool::Sqlite(pool) => Idempotent::prune(pool).await.unwrap(),
        Pool::Postgres(pool) => Idempotent::prune(pool).await.unwrap(),
        Pool::Rusqlite(connection) => Idempotent::prune(connection).unwrap(),
    }
}

const ROWS: &str = "SELECT scope || ' ' || key || ' ' || result FROM cmdx_idempotency";

macro_rules! suite {
    ($(#[$attribute:meta])?) => {
        #[task]
        #[derive(Default)]
        struct Pay {
            cents: u32,
            #[input(skip)]
            key: Option<&'static str>,
            #[input(skip)]
            end: &'static str,
            #[output]
            fee: Option<f64>,
        }

        works!(Pay {
            register!(middleware, Transaction, with: |task| match task.end {
                "serializable" => Transaction::default().isolation(Isolation::Serializable),
                "read-only" => Transaction::default().read_only(),
                _ => Transaction::default(),
            });
            register!(middleware, Idempotent, with: |task| match task.end {
                "brief" => Idempotent::optional_key(task.key).ttl(Duration::from_millis(1)).shared(),
                "elsewhere" => Idempotent::optional_key(task.key).scope("elsewhere"),
                _ => Idempotent::optional_key(task.key).shared(),
            });
        } -> u128);

        impl Pay {
            async fn body(&mut self, cx: &mut RunContext) -> Flow<u128> {
                assert_ne!(self.end, "read-only", "its result could not be stored");
                execute(cx, note("paid")).await?;
                self.fee = Some(if self.end == "infinite" { f64::INFINITY } else { 0.5 });
                match self.end {
                    "fail" => fail!(),
                    "skip" => skip!(),
                    _ => Ok(u128::MAX - u128::from(self.cents)),
                }
            }
        }

        fn pay(cents: u32, end: &'static str) -> Pay {
            Pay { cents, key: Some("k"), end, fee: None }
        }

        #[tokio::test]
        $(#[$attribute])?
        async fn a_duplicate_is_replayed_and_other_inputs_are_rejected() {
            let database = prepared(DRIVER, 1).await;
            assert!(run(pay(5, ""), database.context()).await.unwrap().metadata().is_empty());
            let replay = run(pay(5, ""), database.context()).await.unwrap();
            assert_eq!((replay.value(), replay.task().fee), (Some(&(u128::MAX - 5)), Some(0.5)));
            assert_eq!(replay.metadata()["replayed"], true);
            let mismatch = run(pay(6, ""), database.context()).await.unwrap();
            assert!(mismatch.code() == Some("idempotency_mismatch") && mismatch.cause().is_none());
            assert_eq!(database.take_notes().await, ["paid"]);
            let answer = r#""version":1,"fields":["fee"],"outputs":{"fee":0.5},"value":340282366920938463463374607431768211450"#;
            let row = format!(r#"Pay k {{{answer},"task":"{}"}}"#, std::any::type_name::<Pay>());
            assert_eq!(database.strings(ROWS).await, [row]);

            for task in [pay(6, "elsewhere"), Pay::default(), Pay::default()] {
                assert!(run(task, database.context()).await.unwrap().metadata().is_empty());
            }
        }

        #[tokio::test]
        $(#[$attribute])?
        async fn a_failure_and_a_raised_error_store_nothing() {
            let database = prepared(DRIVER, 1).await;
            for end in ["fail", "infinite"] {
                assert_eq!(run(pay(5, end), database.context()).await.is_err(), end == "infinite");
                database.assert_clean().await;
                assert!(database.strings("SELECT key FROM cmdx_idempotency").await.is_empty());
            }
        }

        #[tokio::test]
        $(#[$attribute])?
        async fn a_key_expires_and_can_be_pruned() {
            let database = prepared(DRIVER, 1).await;
            for task in [pay(5, "brief"), pay(6, "brief"), pay(7, "elsewhere")] {
                assert!(run(task, database.context()).await.unwrap().metadata().is_empty());
                std::thread::sleep(Duration::from_millis(3));
            }
            prune(&database).await;
            assert_eq!(database.strings(ROWS).await.len(), 1);
            // No run has stored a key in this one, so nothing deletes any in the background.
            let unused = prepared(DRIVER, 1).await;
            unused.pool.execute("INSERT INTO cmdx_idempotency (scope, key, digest, result, expires_at) VALUES ('Pay', 'old', '', '{}', 1)").await;
            assert_eq!(prune(&unused).await, 1);
        }

        #[tokio::test]
        $(#[$attribute])?
        async fn an_expired_key_is_taken_over_whole() {
            let database = prepared(DRIVER, 1).await;
            assert!(run(pay(5, "brief"), database.context()).await.unwrap().is_success());
            std::thread::sleep(Duration::from_millis(3));
            assert!(run(pay(6, ""), database.context()).await.unwrap().metadata().is_empty());
            let replay = run(pay(6, ""), database.context()).await.unwrap();
            assert_eq!((replay.value(), &replay.metadata()["replayed"]), (Some(&(u128::MAX - 6)), &true.into()));
        }

        #[tokio::test]
        $(#[$attribute])?
        async fn a_read_only_transaction_is_refused_before_work() {
            let database = prepared(DRIVER, 1).await;
            assert!(run(pay(5, "read-only"), database.context()).await.is_err());
            database.assert_clean().await;
        }

        #[tokio::test(flavor = "multi_thread")]
        $(#[$attribute])?
        async fn duplicates_that_race_run_once() {
            for end in ["", "serializable"] {
                let database = prepared(DRIVER, 8).await;
                let racers = (0..8).map(|_| tokio::spawn(run(pay(5, end), database.context())));
                for end in futures_util::future::join_all(racers).await {
                    assert_eq!(end.unwrap().unwrap().into_value(), Ok(u128::MAX - 5));
                }
                assert_eq!(database.take_notes().await, ["paid"]);
            }
        }
    };
}

on_each_driver!(suite);

#[tokio::test]
async fn the_digest_of_nested_inputs_is_that_of_version_1() {
    #[derive(serde::Serialize)]
    enum Post {
        Collect,
        Send { zip: u32, floor: Option<i8> },
    }

    #[task]
    struct Order {
        units: HashMap<&'static str, Vec<u8>>,
        tags: HashSet<&'static str>,
        post: (Post, Post),
    }

    #[task]
    impl Order {
        register!(middleware, Transaction);
        register!(middleware, Idempotent::key("k"));
        async fn work(&mut self) {}
    }

    let order = Order {
        units: [("pen", vec![2, 1]), ("book", vec![])].into(),
        tags: ["gift", "rush", "b"].into(),
        post: (
            Post::Collect,
            Post::Send {
                zip: 7,
                floor: Some(-1),
            },
        ),
    };
    let database = prepared(Driver::Sqlite, 1).await;
    assert!(
        order
            .execute_in(database.context())
            .await
            .unwrap()
            .is_success()
    );
    assert_eq!(
        database
            .strings("SELECT digest FROM cmdx_idempotency")
            .await,
        ["f458f6bf6a57345eae9ce8e40fc2edfcdc658658fb465fd0c0d6573788274f1a"]
    );
}
