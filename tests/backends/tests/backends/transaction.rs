//! Every test runs on SQLite and on Postgres.

use std::future::{pending, poll_fn};
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::task::Poll;
use std::time::Duration;

use cmdx::middleware::{Timeout, Transaction};
use cmdx::prelude::*;
use futures_util::FutureExt;
use sqlx::postgres::{PgConnectOptions, PgPoolOptions};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous};
use sqlx::{AssertSqlSafe, Executor, PgPool, Row, SqlitePool};

const CONNECTIONS: u32 = 4;
const PATIENCE: Duration = Duration::from_secs(300);
const SCHEMA: &str = "
    CREATE TABLE accounts (id BIGINT PRIMARY KEY);
    INSERT INTO accounts VALUES (1), (2);
    CREATE TABLE ledger (transfer BIGINT, account BIGINT REFERENCES accounts DEFERRABLE INITIALLY DEFERRED, cents BIGINT)";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Stage {
    Begin,
    Work,
    Commit,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fate {
    Succeed,
    Skip,
    Fail,
    Raise,
    TimeOut,
    Panic,
    Orphan,
    /// Its future is dropped once it has waited this many times in this stage.
    Dropped(Stage, u8),
    /// It succeeds, after a nested transfer that fails, or that it abandons.
    Outlive {
        abandons: bool,
    },
    /// It ignores a statement's error.
    Ignore,
}

/// Gives `None` if the future was dropped as its fate says.
async fn meet<F: Future>(fate: Fate, stage: Arc<Mutex<Stage>>, future: F) -> Option<F::Output> {
    let (mut future, mut waits) = (pin!(future), 0);
    poll_fn(|waker| {
        let poll = future.as_mut().poll(waker);
        if poll.is_pending()
            && let Fate::Dropped(fatal, limit) = fate
            && *stage.lock().unwrap() == fatal
        {
            waits += 1;
            if waits == limit {
                return Poll::Ready(None);
            }
        }
        poll.map(Some)
    })
    .await
}

macro_rules! suite {
    ($pool:ty, $connection:ident, $(#[$attribute:meta])*) => {
        #[task]
        struct Transfer {
            id: i64,
            fate: Fate,
            stage: Arc<Mutex<Stage>>,
        }

        #[task]
        impl Transfer {
            register!(middleware, Transaction);
            register!(middleware, Timeout::millis(5), if: |task| task.fate == Fate::TimeOut);
            register!(after_execution, |task| *task.stage.lock().unwrap() = Stage::Commit);
            register!(on_success, || Flow::Err("raised".into()), if: |task| task.fate == Fate::Raise);

            async fn work(&mut self, cx: &mut RunContext) -> Flow {
                *self.stage.lock().unwrap() = Stage::Work;
                self.post(cx, 1, -5).await?;
                match self.fate {
                    Fate::Fail => fail!(),
                    Fate::TimeOut => pending().await,
                    Fate::Panic => std::panic::resume_unwind(Box::new("boom")),
                    Fate::Ignore => assert!(cx.$connection()?.execute("SELECT nonsense").await.is_err()),
                    Fate::Outlive { abandons } => {
                        let stage = [Stage::Begin, Stage::Work][self.id as usize % 2];
                        let child = transfer(-self.id, if abandons { Fate::Dropped(stage, 1) } else { Fate::Fail });
                        meet(child.fate, child.stage.clone(), cx.run_async(child)).await;
                    }
                    _ => {}
                }
                let credit = self.post(cx, if self.fate == Fate::Orphan { 99 } else { 2 }, 5).await;
                match self.fate {
                    Fate::Skip => skip!(),
                    Fate::Ignore => Ok(()),
                    _ => credit,
                }
            }

            async fn post(&self, cx: &mut RunContext, account: i64, cents: i64) -> Flow {
                let insert = sqlx::query("INSERT INTO ledger VALUES ($1, $2, $3)");
                insert.bind(self.id).bind(account).bind(cents).execute(cx.$connection()?).await?;
                Ok(())
            }
        }

        fn transfer(id: i64, fate: Fate) -> Transfer {
            Transfer { id, fate, stage: Arc::new(Mutex::new(Stage::Begin)) }
        }

        fn run(pool: &$pool, id: i64, fate: Fate) -> impl Future<Output = Option<Result<Outcome<Transfer>, cmdx::Error>>> + use<> {
            let task = transfer(id, fate);
            meet(fate, task.stage.clone(), task.execute_in(RunContext::new().with(pool.clone())))
        }

        /// How many rows a transfer left, once they are seen to balance.
        async fn rows(pool: &$pool, id: i64) -> usize {
            let query = sqlx::query_scalar("SELECT cents FROM ledger WHERE transfer = $1");
            let cents: Vec<i64> = query.bind(id).fetch_all(pool).await.unwrap();
            assert_eq!(cents.iter().sum::<i64>(), 0, "transfer {id} is half done");
            cents.len()
        }

        async fn assert_all_idle(pool: &$pool) {
            let mut held = Vec::new();
            for _ in 0..CONNECTIONS {
                let mut connection = pool.acquire().await.unwrap();
                assert!(is_idle(&mut connection).await, "a pooled connection is inside a transaction");
                held.push(connection);
            }
        }

        #[tokio::test(flavor = "multi_thread")]
        $(#[$attribute])*
        async fn a_thousand_unlucky_runs_leave_the_ledger_balanced() {
            let (pool, _files) = database().await;
            let mut random = fastrand::Rng::with_seed(5);
            let mut draw = || match random.u8(..12) {
                0 => Fate::Skip,
                1 => Fate::Fail,
                2 => Fate::Raise,
                3 => Fate::TimeOut,
                4 => Fate::Panic,
                5 => Fate::Orphan,
                6 => Fate::Outlive { abandons: random.bool() },
                7 => Fate::Dropped(Stage::Begin, random.u8(1..6)),
                8 => Fate::Dropped(Stage::Work, random.u8(1..3)),
                9 => Fate::Dropped(Stage::Commit, random.u8(1..3)),
                _ => Fate::Succeed,
            };
            let fates: Vec<_> = (1..=1000).map(|id| (id, draw())).collect();
            let runs = fates.iter().map(|&(id, fate)| tokio::spawn(run(&pool, id, fate)));
            let ends = futures_util::future::join_all(runs).await;
            assert_all_idle(&pool).await;

            let mut dropped = Vec::new();
            for ((id, fate), end) in fates.into_iter().zip(ends) {
                let rows = rows(&pool, id).await;
                match (fate, end) {
                    (Fate::Dropped(stage, _), Ok(None)) => {
                        dropped.push(stage);
                        assert!(rows == 0 || stage == Stage::Commit);
                    }
                    (Fate::Succeed | Fate::Skip | Fate::Dropped(..), Ok(Some(Ok(outcome)))) => {
                        assert!(outcome.is_ok() && rows == 2, "{fate:?}: {outcome}");
                    }
                    (Fate::Outlive { .. }, Ok(Some(Ok(outcome)))) => {
                        assert!(outcome.is_success() && rows == 2, "{fate:?}: {outcome}");
                        self::rows(&pool, -id).await;
                    }
                    (Fate::Fail | Fate::TimeOut, Ok(Some(Ok(outcome)))) => assert!(outcome.is_failed() && rows == 0),
                    (Fate::Raise | Fate::Orphan, Ok(Some(Err(_)))) | (Fate::Panic, Err(_)) => assert_eq!(rows, 0),
                    (fate, end) => panic!("{fate:?} ended as {end:?}"),
                }
            }
            assert!([Stage::Begin, Stage::Work, Stage::Commit].iter().all(|stage| dropped.contains(stage)));
        }

        #[tokio::test]
        $(#[$attribute])*
        async fn a_drop_at_any_wait_leaves_the_connection_clean() {
            let (pool, _files) = database().await;
            for (id, stage) in (1..).zip([Stage::Begin, Stage::Work, Stage::Commit]) {
                for waits in 1..6 {
                    run(&pool, id, Fate::Dropped(stage, waits)).await;
                    assert_all_idle(&pool).await;
                    rows(&pool, id).await;
                }
            }
        }

        #[tokio::test]
        $(#[$attribute])*
        async fn a_rejected_commit_is_raised_with_the_settled_report() {
            let (pool, _files) = database().await;
            let error = run(&pool, 1, Fate::Orphan).await.unwrap().unwrap_err();
            assert_eq!((error.kind(), error.layer()), (ErrorKind::Raised, Some("Transaction")));
            let cause = error.downcast_ref::<sqlx::Error>().unwrap();
            assert!(cause.as_database_error().unwrap().is_foreign_key_violation());
            assert!(error.report().unwrap().is_success());
            assert_all_idle(&pool).await;
            assert_eq!(rows(&pool, 1).await, 0);
        }

        #[tokio::test]
        $(#[$attribute])*
        async fn a_failed_child_leaves_the_parents_writes() {
            let (pool, _files) = database().await;
            assert!(run(&pool, 1, Fate::Outlive { abandons: false }).await.unwrap().unwrap().is_success());
            assert_eq!((rows(&pool, 1).await, rows(&pool, -1).await), (2, 0));
        }

        #[tokio::test]
        $(#[$attribute])*
        async fn a_success_is_never_reported_for_lost_writes() {
            let (pool, _files) = database().await;
            let is_reported = run(&pool, 1, Fate::Ignore).await.unwrap().is_ok();
            assert_eq!(is_reported, rows(&pool, 1).await == 2);
        }
    };
}

mod sqlite {
    use super::*;

    async fn database() -> (SqlitePool, tempfile::TempDir) {
        let directory = tempfile::tempdir().unwrap();
        let options = SqliteConnectOptions::new()
            .filename(directory.path().join("ledger.db"))
            .create_if_missing(true)
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(SqliteSynchronous::Off)
            .busy_timeout(PATIENCE);
        let pool = SqlitePoolOptions::new()
            .max_connections(CONNECTIONS)
            .acquire_timeout(PATIENCE);
        let pool = pool.connect_with(options).await.unwrap();
        pool.execute(SCHEMA).await.unwrap();
        (pool, directory)
    }

    async fn is_idle(connection: &mut sqlx::SqliteConnection) -> bool {
        connection.execute("BEGIN; COMMIT").await.is_ok()
    }

    suite!(SqlitePool, sqlite,);

    #[tokio::test]
    async fn works_as_an_around_callback_with_its_own_pool() {
        #[task]
        struct Open(SqlitePool, i64);

        #[task]
        impl Open {
            register!(around_execution, Transaction, with: |task| Transaction::new(task.0.clone()));
            async fn work(&mut self, cx: &mut RunContext) -> Flow {
                sqlx::query("INSERT INTO accounts VALUES (?)")
                    .bind(self.1)
                    .execute(cx.sqlite()?)
                    .await?;
                if self.1 == 4 { fail!() } else { Ok(()) }
            }
        }

        let (pool, _files) = database().await;
        assert!(Open(pool.clone(), 3).execute().await.unwrap().is_success());
        assert!(Open(pool.clone(), 4).execute().await.unwrap().is_failed());
        assert_eq!(
            pool.fetch_one("SELECT max(id) FROM accounts")
                .await
                .unwrap()
                .get::<i64, _>(0),
            3
        );
    }

    #[test]
    fn a_missing_pool_is_named() {
        let error = transfer(1, Fate::Succeed)
            .execute()
            .now_or_never()
            .unwrap()
            .unwrap_err()
            .to_string();
        assert!(
            error.contains("SqlitePool") && error.contains("RunContext::new().with("),
            "{error}"
        );
    }
}

mod postgres {
    use super::*;

    async fn database() -> (PgPool, ()) {
        let schema = format!("test_{}", fastrand::u64(..));
        let options: PgConnectOptions = crate::service_url("CMDX_POSTGRES_URL").parse().unwrap();
        let pool = PgPoolOptions::new()
            .max_connections(CONNECTIONS)
            .acquire_timeout(PATIENCE);
        let pool = pool
            .connect_with(options.options([("search_path", &schema)]))
            .await
            .unwrap();
        pool.execute(AssertSqlSafe(format!("CREATE SCHEMA {schema}; {SCHEMA}")))
            .await
            .unwrap();
        (pool, ())
    }

    async fn is_idle(connection: &mut sqlx::PgConnection) -> bool {
        let row = connection
            .fetch_one("SELECT now() = statement_timestamp()")
            .await;
        row.is_ok_and(|row| row.get(0))
    }

    suite!(PgPool, postgres, #[ignore = "needs Postgres at CMDX_POSTGRES_URL"]);
}
