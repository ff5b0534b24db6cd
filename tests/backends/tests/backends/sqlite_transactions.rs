//! SQLite's one writer, and a connection's own pragmas.

use cmdx::middleware::Transaction;
use cmdx::prelude::*;
use cmdx_tests::Log;
use futures_util::future::join_all;

use crate::databases::{Database, Driver, execute, note, on_each_driver};

#[tokio::test]
async fn writers_take_their_turns_in_order() {
    #[task]
    struct Write(u32);

    #[task]
    impl Write {
        register!(middleware, Transaction);

        async fn work(&mut self, log: Log) {
            log.push(self.0.to_string());
            tokio::time::sleep(std::time::Duration::from_millis(2)).await;
        }
    }

    let (database, log) = (
        Database::with_connections(Driver::Sqlite, 8).await,
        Log::default(),
    );
    let client = async |number| {
        for _ in 0..3 {
            let _ = Write(number)
                .execute_in(database.context().with(log.clone()))
                .await
                .unwrap();
        }
    };
    join_all((0..6).map(client)).await;
    assert_eq!(log.take(), ["0 1 2 3 4 5"; 3].join(" "));
}

macro_rules! suite {
    ($(#[$attribute:meta])?) => {
        /// It nests this many runs of itself, and writes if it is not read-only.
        #[task]
        struct Look(u32, bool);

        works!(Look {
            register!(middleware, Transaction, with: |task| match task.1 {
                true => Transaction::default().read_only(),
                false => Transaction::default(),
            });
        } -> ());

        impl Look {
            async fn body(&mut self, cx: &mut RunContext) -> Flow {
                if self.0 > 0 {
                    step(cx, Look(self.0 - 1, true)).await?;
                }
                if self.1 { Ok(()) } else { execute(cx, note("written")).await }
            }
        }

        #[tokio::test]
        $(#[$attribute])?
        async fn a_read_only_transaction_leaves_the_connection_as_it_was() {
            let database = Database::new(DRIVER).await;
            let writes = async || run(Look(0, false), database.context()).await.is_ok_and(|end| end.is_success());
            for is_on in [false, true, false] {
                database.pool.execute(match DRIVER {
                    Driver::Postgres => format!("SET default_transaction_read_only = {is_on}"),
                    _ => format!("PRAGMA query_only = {is_on}"),
                }).await;
                assert!(run(Look(2, true), database.context()).await.unwrap().is_success());
                assert_eq!(writes().await, !is_on);
            }
        }
    };
}

on_each_driver!(suite);

#[tokio::test]
async fn a_pool_with_no_connection_to_give_is_a_limit() {
    #[task]
    struct Order;

    #[task]
    impl Order {
        register!(middleware, cmdx::middleware::Transaction);
        async fn work(&mut self) {}
    }

    let options = sqlx::sqlite::SqlitePoolOptions::new().max_connections(1);
    let options = options.acquire_timeout(std::time::Duration::from_millis(500));
    let pool = options.connect("sqlite::memory:").await.unwrap();
    let _held = pool.acquire().await.unwrap();
    let outcome = Order.execute_in(RunContext::new().with(pool.clone())).await;
    let error = outcome.unwrap().strict().unwrap_err();
    assert_eq!(
        (error.code(), error.http_status()),
        (Some("overloaded"), 503)
    );
    assert_eq!(error.verdict(), cmdx::Verdict::Throttled);
}
