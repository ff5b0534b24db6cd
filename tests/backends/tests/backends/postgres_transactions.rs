//! What only Postgres does to a transaction: ends it unseen, finds conflicts, and runs on alone.

use std::time::Duration;

use cmdx::middleware::{Idempotent, Isolation, Timeout, Transaction};
use cmdx::prelude::*;
use cmdx_tests::{Log, drop_after};
use sqlx::{Connection, PgPool};

use crate::databases::{Database, Driver, Pool, execute, note};

/// Runs each part between bars as a statement, or else does what it names.
#[task]
struct Script(&'static str);

#[task]
impl Script {
    register!(middleware, Transaction);

    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        for part in self.0.split('|') {
            match part {
                "cancel" => {
                    // A server that is not busy may answer within the one poll.
                    drop_after(1, execute(cx, "SELECT pg_sleep(0.05)")).await;
                    assert!(drop_after(1, cx.postgres()?.begin()).await.is_none());
                }
                "nested cancel" => _ = cx.run_async(Script("lost|cancel|lost")).await?,
                "retried" => cx.step_async(Retried).await?,
                "first" | "last" | "lost" => execute(cx, note(part)).await?,
                sql => execute(cx, sql).await?,
            }
        }
        Ok(())
    }
}

#[task]
struct Retried;

#[task]
impl Retried {
    register!(retry, limit: 1, delay: Duration::ZERO);
    async fn work(&mut self) {}
}

#[task]
struct Keyed(&'static str);

#[task]
impl Keyed {
    register!(middleware, Transaction);
    register!(middleware, Idempotent, with: |task| Idempotent::key(task.0).shared());

    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        execute(cx, self.0).await
    }
}

fn succeeded<T>(result: Result<Outcome<T>, cmdx::Error>) -> bool {
    result.is_ok_and(|outcome| outcome.is_success())
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn a_transaction_that_something_else_has_ended_is_no_success() {
    let database = Database::with_keys(Driver::Postgres, 1).await;
    for (script, succeeds, notes) in [
        ("first|cancel|last", false, ""),
        ("first|nested cancel|last", false, ""),
        ("first|COMMIT", false, "first"),
        ("first|ROLLBACK; BEGIN|last", false, ""),
        ("first|COMMIT AND CHAIN|retried|last", false, "first"),
        ("first|COMMIT|retried|last", false, "first"),
        (
            "SET TRANSACTION ISOLATION LEVEL SERIALIZABLE|first",
            true,
            "first",
        ),
    ] {
        assert_eq!(
            succeeded(Script(script).execute_in(database.context()).await),
            succeeds,
            "{script}"
        );
        assert_eq!(database.take_notes().await.join(" "), notes, "{script}");
    }
    for script in ["COMMIT", "ROLLBACK", "COMMIT; BEGIN"] {
        for _ in 0..2 {
            assert!(
                !succeeded(Keyed(script).execute_in(database.context()).await),
                "{script}"
            );
        }
    }
}

/// Makes the first statement that fires this trigger fail with the SQLSTATE.
async fn fail_once(database: &Database, trigger: &str, code: &str) {
    let sql = format!(
        "CREATE SEQUENCE calls;
        CREATE FUNCTION fail_once() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            IF nextval('calls') = 1 THEN RAISE 'on purpose' USING ERRCODE = '{code}'; END IF;
            RETURN NULL;
        END $$;
        CREATE {trigger} FOR EACH ROW EXECUTE FUNCTION fail_once()"
    );
    database.pool.execute(sql).await;
}

const AT_COMMIT: &str = "CONSTRAINT TRIGGER t AFTER INSERT ON notes INITIALLY DEFERRED";

#[derive(Debug, thiserror::Error)]
#[error(transparent)]
struct Transparent(#[from] sqlx::Error);

#[task]
struct Contested(bool);

#[task]
impl Contested {
    register!(
        middleware,
        Transaction::default().isolation(Isolation::Serializable)
    );
    register!(middleware, Idempotent::key("k").shared());
    register!(retry, on: [sqlx::Error, Transparent], limit: 1, delay: Duration::ZERO);

    async fn work(&mut self, cx: &mut RunContext, log: Log) -> Flow {
        cx.on_undo(log.later("undo"));
        let id: String = sqlx::query_scalar("SELECT txid_current()::text")
            .fetch_one(cx.postgres()?)
            .await?;
        log.push(id);
        let insert = sqlx::query("INSERT INTO notes VALUES ('x')");
        insert.execute(cx.postgres()?).await.map_err(Transparent)?;
        if self.0 { skip!() } else { Ok(()) }
    }
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn a_conflict_runs_the_transaction_again_whichever_statement_met_it() {
    for code in ["40001", "40P01"] {
        for (trigger, skips) in [
            ("TRIGGER t AFTER INSERT ON notes", false),
            ("TRIGGER t AFTER UPDATE ON cmdx_idempotency", false),
            ("TRIGGER t AFTER UPDATE ON cmdx_idempotency", true),
            (AT_COMMIT, false),
        ] {
            let (database, log) = (
                Database::with_keys(Driver::Postgres, 1).await,
                Log::default(),
            );
            fail_once(&database, trigger, code).await;
            let result = Contested(skips)
                .execute_in(database.context().with(log.clone()))
                .await;
            assert!(result.unwrap().is_ok(), "{trigger}");
            let marks = log.marks();
            assert!(
                marks.len() == 3 && marks[0] != marks[2],
                "{trigger}: {marks:?}"
            );
            assert_eq!(database.take_notes().await, ["x"]);
        }
    }
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn a_commit_of_unknown_fate_is_not_undone() {
    for (code, is_undone) in [("40003", false), ("08007", false), ("23514", true)] {
        let (database, log) = (
            Database::with_keys(Driver::Postgres, 1).await,
            Log::default(),
        );
        fail_once(&database, AT_COMMIT, code).await;
        let result = Contested(false)
            .execute_in(database.context().with(log.clone()))
            .await;
        let unfinished = result.err().unwrap().report().unwrap().unfinished().len();
        assert_eq!(
            (log.take().ends_with("undo"), unfinished),
            (is_undone, usize::from(!is_undone)),
            "{code}"
        );
    }
}

/// Its first attempt locks a row, and then sleeps on the server for an hour.
#[task]
struct Slow(&'static str);

#[task]
impl Slow {
    register!(middleware, Transaction, if: |task| task.0 != "retry");
    register!(middleware, Timeout::millis(300), if: |task| task.0 == "timeout");
    register!(retry, limit: 1, delay: Duration::ZERO, timeout: Duration::from_millis(300), if: |task| task.0 == "retry");

    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        match cx.retries() {
            0 => execute(cx, "UPDATE people SET name = name; SELECT pg_sleep(3600)").await,
            _ => Ok(()),
        }
    }
}

#[task]
struct GoesOn(&'static str);

#[task]
impl GoesOn {
    register!(middleware, Transaction);

    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        execute(cx, note("first")).await?;
        let _ = cx.step_async(Slow(self.0)).await;
        execute(cx, note("last")).await
    }
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn an_abandoned_statement_is_ended_and_no_other() {
    let database = Database::new(Driver::Postgres).await;
    database
        .pool
        .execute("INSERT INTO people VALUES ('ada')")
        .await;
    let bystander = Database::new(Driver::Postgres).await;
    let bystander =
        tokio::spawn(Script("retried|SELECT pg_sleep(3)").execute_in(bystander.context()));
    let row_is_free = async || {
        let update = database.strings("UPDATE people SET name = name RETURNING name");
        tokio::time::timeout(Duration::from_secs(60), update)
            .await
            .is_ok()
    };

    let outcome = Slow("timeout")
        .execute_in(database.context())
        .await
        .unwrap();
    assert!(outcome.code() == Some("timeout") && row_is_free().await);
    let dropped = tokio::time::timeout(
        Duration::from_millis(300),
        Slow("drop").execute_in(database.context()),
    );
    assert!(dropped.await.is_err() && row_is_free().await);
    for limit in ["timeout", "retry"] {
        assert!(
            succeeded(GoesOn(limit).execute_in(database.context()).await),
            "{limit}"
        );
        assert_eq!(database.take_notes().await, ["first", "last"]);
    }
    assert!(succeeded(bystander.await.unwrap()));
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn a_key_runs_once_under_a_search_path_that_work_sets() {
    let database = Database::with_keys(Driver::Postgres, 1).await;
    let script = "INSERT INTO notes VALUES ('paid'); SET LOCAL search_path = pg_catalog";
    for _ in 0..2 {
        assert!(succeeded(
            Keyed(script).execute_in(database.context()).await
        ));
    }
    assert_eq!(database.take_notes().await, ["paid"]);
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn setup_on_an_existing_table_waits_for_no_writer_and_creates_nothing() {
    let database = Database::with_keys(Driver::Postgres, 1).await;
    let Pool::Postgres(pool) = &database.pool else {
        unreachable!()
    };
    let mut writer = pool.begin().await.unwrap();
    sqlx::query("DELETE FROM cmdx_idempotency")
        .execute(&mut *writer)
        .await
        .unwrap();
    let limits = [
        ("lock_timeout", "100"),
        ("default_transaction_read_only", "on"),
    ];
    let options = (*pool.connect_options()).clone().options(limits);
    Idempotent::setup(&PgPool::connect_lazy_with(options))
        .await
        .unwrap();
}
