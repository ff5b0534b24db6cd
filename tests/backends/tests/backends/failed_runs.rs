//! What a failure leaves in a transaction, and what may not get round one.

use std::time::Duration;

use cmdx::middleware::{
    CircuitBreaker, CircuitState, Idempotent, SharedConnection, Timeout, Transaction,
};
use cmdx::prelude::*;
use cmdx_tests::{Flaky, Log};
use sqlx::{PgPool, SqlitePool};

use crate::databases::{Database, Driver, ORPHAN, execute, note, on_each_driver};

macro_rules! suite {
    ($(#[$attribute:meta])?) => {
        #[task]
        struct Wrap(&'static str);

        works!(Wrap {
            register!(retry, on: [Flaky], limit: 0, if: |task| task.0 == "retried");
            fn rollback(&mut self) {}
        } -> ());

        impl Wrap {
            async fn body(&mut self, cx: &mut RunContext) -> Flow {
                execute(cx, note("wrap")).await?;
                if self.0 == "broken" {
                    let spoiled = execute(cx, "SELECT nothing").await;
                    assert!(nested(cx, Idle).await?.is_success());
                    return spoiled;
                }
                Err(Flaky)?
            }
        }

        #[task]
        struct Idle;

        works!(Idle {} -> ());

        impl Idle {
            async fn body(&mut self, _: &mut RunContext) -> Flow {
                Ok(())
            }
        }

        #[task]
        struct PlainWrap;

        works!(PlainWrap {} -> ());

        impl PlainWrap {
            async fn body(&mut self, cx: &mut RunContext) -> Flow {
                execute(cx, note("wrap")).await?;
                fail!("no paper left")
            }
        }

        #[task]
        struct Order(&'static str);

        works!(Order {
            register!(middleware, Transaction);
            fn rollback(&mut self, log: Log) { log.push("rollback") }
        } -> ());

        impl Order {
            async fn body(&mut self, cx: &mut RunContext) -> Flow {
                match self.0 {
                    "step" => assert!(step(cx, PlainWrap).await.is_err()),
                    "retried" => assert!(step(cx, Wrap("retried")).await.is_err()),
                    "orphan" => execute(cx, ORPHAN).await?,
                    how => assert!(nested(cx, Wrap(how)).await?.is_failed()),
                }
                execute(cx, note("book")).await
            }
        }

        #[tokio::test]
        $(#[$attribute])?
        async fn a_parent_goes_on_only_without_the_writes_of_its_failed_child() {
            let (database, log) = (Database::new(DRIVER).await, Log::default());
            for how in ["run", "broken", "retried"] {
                let outcome = run(Order(how), database.context().with(log.clone())).await;
                assert!(outcome.unwrap().is_success(), "{how}");
                assert_eq!(database.take_notes().await, ["book"], "{how}");
            }
            let error = run(Order("step"), database.context().with(log.clone())).await.unwrap_err();
            assert!(error.to_string().contains("run it with `cx.run`"), "{error}");
            assert_eq!((database.take_notes().await, log.take()), (vec![], "rollback".into()));
        }

        #[tokio::test]
        $(#[$attribute])?
        async fn a_refused_commit_is_rolled_back() {
            let (database, log) = (Database::new(DRIVER).await, Log::default());
            assert!(run(Order("orphan"), database.context().with(log.clone())).await.is_err());
            assert_eq!(log.take(), "rollback");
        }

        #[task]
        struct Transfer;

        works!(Transfer {
            register!(middleware, Transaction);
            register!(before_execution, Self::escape);
            fn escape(&self, _: Option<SqlitePool>, _: Option<PgPool>, _: Option<SharedConnection>) {}
        } -> ());

        impl Transfer {
            async fn body(&mut self, _: &mut RunContext) -> Flow {
                Ok(())
            }
        }

        #[tokio::test]
        $(#[$attribute])?
        async fn a_parameter_cannot_receive_the_transactions_own_pool() {
            let error = run(Transfer, Database::new(DRIVER).await.context()).await.unwrap_err().to_string();
            let accessor = format!("`cx.{DRIVER:?}()?`").to_lowercase();
            assert!(error.contains(&accessor) && error.contains("`cx.require()?`"), "{error}");
        }
    };
}

on_each_driver!(suite);

#[task]
struct Count;

#[task]
impl Count {
    async fn work(&mut self, pool: SqlitePool) -> Flow<i64> {
        Ok(sqlx::query_scalar("SELECT count(*) FROM notes")
            .fetch_one(&pool)
            .await?)
    }
}

#[tokio::test]
async fn a_concurrent_step_and_an_undo_may_take_the_pool() {
    #[task]
    struct Report;

    #[task]
    impl Report {
        register!(middleware, Transaction);
        register!(retry, limit: 1, delay: Duration::ZERO);

        async fn work(&mut self, cx: &mut RunContext) -> Flow {
            assert!(cx.step_async(Count).await.is_err());
            cx.join_async((Count,)).await?;
            cx.on_undo(Count);
            if cx.retries() == 0 {
                Err(Flaky)?
            } else {
                Ok(())
            }
        }
    }

    let database = Database::with_connections(Driver::Sqlite, 2).await;
    let outcome = Report.execute_in(database.context()).await.unwrap();
    assert!(
        outcome.is_success() && outcome.unfinished().is_empty(),
        "{outcome}"
    );
}

#[tokio::test]
async fn a_duplicate_whose_work_has_begun_is_refused_and_not_run_again() {
    static UNDOING: tokio::sync::Notify = tokio::sync::Notify::const_new();
    static REFUSED: tokio::sync::Notify = tokio::sync::Notify::const_new();

    #[task]
    struct Charge;

    #[task]
    impl Charge {
        register!(middleware, Transaction);
        register!(middleware, Idempotent::key("order-7"));

        async fn work(&mut self, cx: &mut RunContext) -> Flow {
            cx.on_undo(async {
                UNDOING.notify_one();
                REFUSED.notified().await;
            });
            fail!("declined")
        }
    }

    #[task]
    struct Order(u32);

    #[task]
    impl Order {
        register!(middleware, Transaction);

        async fn work(&mut self, cx: &mut RunContext) -> Flow {
            self.0 += 1;
            cx.step_async(Charge).await
        }
    }

    let database = Database::with_keys(Driver::Sqlite, 1).await;
    let (_, duplicate) = tokio::join!(Order(0).execute_in(database.context()), async {
        UNDOING.notified().await;
        let outcome = Order(0).execute_in(database.context()).await.unwrap();
        REFUSED.notify_one();
        outcome
    });
    assert_eq!(
        (duplicate.code(), duplicate.task().0),
        (Some("idempotency_in_progress"), 1)
    );
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn a_commit_in_flight_decides_the_last_event_and_the_rollback_of_a_dropped_run() {
    #[task]
    struct Pay(bool);

    #[task]
    impl Pay {
        register!(middleware, Transaction);
        register!(
            telemetry,
            |event| if let Event::Abandoned { cx, committed, .. } = event {
                cx.get::<Log>().unwrap().push(format!("{committed:?}"));
            }
        );

        async fn work(&mut self, cx: &mut RunContext) -> Flow {
            execute(cx, if self.0 { note("paid") } else { ORPHAN.into() }).await
        }

        fn rollback(&mut self, log: Log) {
            log.push("rollback");
        }
    }

    let database = Database::with_connections(Driver::Postgres, 2).await;
    // The trigger's name sorts before that of the foreign key's, so it runs first at the commit.
    let slow = "CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_advisory_xact_lock(tg_relid::bigint); PERFORM pg_sleep(1); RETURN NULL; END';
        CREATE CONSTRAINT TRIGGER \"A\" AFTER INSERT ON notes INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION slow()";
    database.pool.execute(slow).await;
    for (is_saved, expected) in [
        (true, vec!["Some(true)"]),
        (false, vec!["Some(false)", "rollback"]),
    ] {
        let log = Log::default();
        let is_committing = async {
            let held =
                "SELECT '' FROM pg_locks WHERE locktype = 'advisory' AND objid = 'notes'::regclass";
            while database.strings(held).await.is_empty() {}
        };
        tokio::select! {
            _ = Pay(is_saved).execute_in(database.context().with(log.clone())) => panic!("it was to be dropped"),
            () = is_committing => {}
        }
        log.idle().await;
        let mut marks = log.marks();
        marks.sort();
        assert_eq!(marks, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_run_from_before_a_circuit_opened_does_not_count_once_it_has_closed() {
    #[task]
    struct Track(&'static str);

    #[task]
    impl Track {
        register!(middleware, Timeout::secs(60));
        register!(middleware, CircuitBreaker::new("stale").threshold(1));

        async fn work(&mut self) -> Flow {
            match self.0 {
                "hangs" => std::future::pending().await,
                "refuses" => Err(Flaky)?,
                _ => Ok(()),
            }
        }
    }

    let (stale, ()) = tokio::join!(Track("hangs").execute(), async {
        _ = Track("refuses").execute().await;
        tokio::time::sleep(Duration::from_secs(31)).await;
        assert!(Track("answers").execute().await.unwrap().is_success());
    });
    assert_eq!(stale.unwrap().code(), Some("timeout"));
    assert_eq!(CircuitBreaker::new("stale").state(), CircuitState::Closed);
}
