//! Transactions with retries, other databases, modes and concurrent steps.

use std::time::Duration;

use cmdx::middleware::{InvalidSetting, Isolation, Timeout, Transaction};
use cmdx::prelude::*;
use cmdx_tests::{Flaky, Log};

use crate::databases::{Database, Driver, Pool, execute, note, on_each_driver};

macro_rules! suite {
    ($(#[$attribute:meta])?) => {
        /// Writes its name, runs its steps and ignores how they end, writes again, and perhaps fails.
        #[task]
        struct Nest(&'static str, Pool, Vec<Nest>);

        works!(Nest {
            register!(middleware, Transaction, with: |task| match task.0 {
                "read-only" => task.1.transaction().read_only(),
                _ => task.1.transaction(),
            });
        } -> ());

        impl Nest {
            async fn body(&mut self, cx: &mut RunContext) -> Flow {
                execute(cx, note(self.0)).await?;
                for child in self.2.drain(..) {
                    let _ = step(cx, child).await;
                }
                execute(cx, note(&self.0.to_uppercase())).await?;
                if self.0 == "fails" { fail!() } else { Ok(()) }
            }
        }

        #[tokio::test]
        $(#[$attribute])?
        async fn a_task_on_the_first_database_again_gets_a_savepoint_there() {
            let (a, b) = (Database::new(DRIVER).await, Database::new(DRIVER).await);
            for (outer, middle, on_a, on_b) in [
                ("a", "b", "A AGAIN a again", "B b"),
                ("a", "fails", "A a", ""),
                ("fails", "b", "", "B b"),
            ] {
                let again = Nest("again", a.pool.clone(), vec![]);
                let task = Nest(outer, a.pool.clone(), vec![Nest(middle, b.pool.clone(), vec![again])]);
                let _ = run(task, a.context()).await.unwrap();
                assert_eq!((&*a.take_notes().await.join(" "), &*b.take_notes().await.join(" ")), (on_a, on_b));
            }
        }

        #[tokio::test]
        $(#[$attribute])?
        async fn read_only_refuses_writes_only_while_it_lasts() {
            let database = Database::new(DRIVER).await;
            let reader = || Nest("read-only", database.pool.clone(), vec![]);
            assert!(run(reader(), database.context()).await.unwrap().is_failed());
            database.assert_clean().await;
            let outcome = run(Nest("a", database.pool.clone(), vec![reader()]), database.context()).await.unwrap();
            assert!(outcome.steps()[0].is_failed());
            assert_eq!(database.take_notes().await, ["A", "a"]);
        }

        #[tokio::test]
        $(#[$attribute])?
        async fn each_attempt_has_a_savepoint_in_the_parents_transaction() {
            #[task]
            struct Debit(u32);

            works!(Debit { register!(retry, limit: 2, delay: Duration::ZERO); } -> ());

            impl Debit {
                async fn body(&mut self, cx: &mut RunContext) -> Flow {
                    execute(cx, note(&format!("{}-{}", self.0, cx.retries()))).await?;
                    if cx.retries() < self.0 { execute(cx, "SELECT nonsense").await } else { Ok(()) }
                }
            }

            #[task]
            struct Parent;

            works!(Parent { register!(middleware, Transaction); } -> ());

            impl Parent {
                async fn body(&mut self, cx: &mut RunContext) -> Flow {
                    for errors in 0..4 {
                        assert_eq!(step(cx, Debit(errors)).await.is_ok(), errors < 3);
                    }
                    Ok(())
                }
            }

            let database = Database::new(DRIVER).await;
            assert!(run(Parent, database.context()).await.unwrap().is_success());
            assert_eq!(database.take_notes().await, ["0-0", "1-1", "2-2"]);
        }

        #[tokio::test]
        $(#[$attribute])?
        async fn writes_whose_effects_were_undone_do_not_commit() {
            #[middleware(also_sync)]
            async fn rescue<T: Task + Send>(task: &mut T, cx: &mut RunContext, next: impl AsyncNext<T>) -> Flow {
                let _ = if cx.get::<bool>().is_some() { next.attempt(task, cx).await } else { next.run(task, cx).await };
                skip!()
            }

            #[task]
            struct Order;

            works!(Order {
                register!(middleware, Transaction);
                register!(middleware, rescue);
                register!(on_success, || Flow::Err(Flaky.into()));
            } -> ());

            impl Order {
                async fn body(&mut self, cx: &mut RunContext) -> Flow {
                    cx.on_undo(|| ());
                    execute(cx, note("order")).await
                }
            }

            let database = Database::new(DRIVER).await;
            assert!(run(Order, database.context().with(true)).await.unwrap().is_skipped());
            assert!(run(Order, database.context()).await.unwrap_err().to_string().contains("next.attempt"));
            assert!(database.take_notes().await.is_empty());
        }
    };
}

on_each_driver!(suite);

#[tokio::test]
async fn once_sqlite_has_rolled_back_nothing_more_is_written() {
    const ENDS_IT: &str = "INSERT OR ROLLBACK INTO notes VALUES (NULL, NULL)";

    #[task]
    struct Awaits;

    #[task]
    impl Awaits {
        register!(middleware, Transaction);
        async fn work(&mut self, cx: &mut RunContext) -> Flow {
            let held = cx.sqlite()?;
            assert!(sqlx::query(ENDS_IT).execute(&mut *held).await.is_err());
            assert!(
                sqlx::query(sqlx::AssertSqlSafe(note("late")))
                    .execute(held)
                    .await
                    .is_err()
            );
            assert!(cx.sqlite().is_err());
            Ok(())
        }
    }

    #[task]
    struct Blocks;

    #[task]
    impl Blocks {
        register!(middleware, Transaction);
        fn work(&mut self, cx: &mut RunContext) -> Flow {
            let held = cx.rusqlite()?;
            assert!(
                held.execute_batch(ENDS_IT).is_err() && held.execute_batch(&note("late")).is_err()
            );
            assert!(cx.rusqlite().is_err());
            Ok(())
        }
    }

    let (first, second) = (
        Database::new(Driver::Sqlite).await,
        Database::new(Driver::Rusqlite).await,
    );
    assert!(
        Awaits.execute_in(first.context()).await.is_err()
            && Blocks.execute_in(second.context()).is_err()
    );
    assert!(first.take_notes().await.is_empty() && second.take_notes().await.is_empty());
}

/// Runs its statement, and then its steps, whose ends it ignores unless it is `strict`.
#[task]
#[derive(Clone, Default)]
struct Sql {
    statement: &'static str,
    children: Vec<Sql>,
    has_no_layer: bool,
    is_timed: bool,
    is_strict: bool,
    is_concurrent: bool,
}

#[task]
impl Sql {
    register!(middleware, Transaction, unless: |task| task.has_no_layer);
    register!(middleware, Timeout::millis(100), if: |task| task.is_timed);

    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        execute(cx, self.statement).await?;
        for child in self.children.drain(..) {
            let end = match self.is_concurrent {
                true => cx.join_async((child,)).await.map(drop),
                false => cx.step_async(child).await,
            };
            end.or_else(|halt| if self.is_strict { Err(halt) } else { Ok(()) })?;
        }
        Ok(())
    }
}

fn sql(statement: &'static str, children: Vec<Sql>) -> Sql {
    Sql {
        statement,
        children,
        ..Sql::default()
    }
}

const WRITE: &str = "INSERT INTO notes VALUES ('kept', NULL)";

#[tokio::test]
async fn a_concurrent_step_is_told_that_it_cannot_share_the_transaction() {
    let database = Database::new(Driver::Sqlite).await;
    for has_no_layer in [true, false] {
        let child = Sql {
            has_no_layer,
            ..sql(WRITE, vec![])
        };
        let parent = Sql {
            is_concurrent: true,
            is_strict: true,
            ..sql(WRITE, vec![child])
        };
        let outcome = parent.execute_in(database.context()).await.unwrap();
        assert!(
            outcome.reason().unwrap().contains("cannot be shared"),
            "{outcome}"
        );
    }
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn postgres_outlives_any_number_of_failed_children() {
    let database = Database::new(Driver::Postgres).await;
    let mut rows = vec![sql("INSERT INTO people VALUES ('ada'), ('ada')", vec![]); 15_000];
    rows.push(sql(WRITE, vec![]));
    assert!(
        sql(WRITE, rows)
            .execute_in(database.context())
            .await
            .unwrap()
            .is_success()
    );
    assert_eq!(database.take_notes().await, ["kept", "kept"]);
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn a_nested_timeout_does_not_wait_for_its_statement_and_leaks_nothing() {
    let database = Database::new(Driver::Postgres).await;
    let Pool::Postgres(pool) = &database.pool else {
        unreachable!()
    };
    let mut blocker = sqlx::PgPool::connect_lazy_with((*pool.connect_options()).clone())
        .begin()
        .await
        .unwrap();
    sqlx::raw_sql("LOCK people")
        .execute(&mut *blocker)
        .await
        .unwrap();
    // It waits for the lock, which is held until the run has ended, and then fails.
    let child = Sql {
        is_timed: true,
        ..sql("INSERT INTO people VALUES (NULL)", vec![])
    };
    let parent = Sql {
        is_strict: true,
        ..sql(WRITE, vec![child])
    };
    assert_eq!(
        parent.execute_in(database.context()).await.unwrap().code(),
        Some("timeout")
    );
    blocker.rollback().await.unwrap();
    assert!(database.take_notes().await.is_empty());
}

#[task]
struct Skew(std::sync::Arc<tokio::sync::Barrier>, bool);

#[task]
impl Skew {
    register!(
        middleware,
        Transaction::default().isolation(Isolation::Serializable)
    );
    register!(retry, limit: 10, delay: Duration::from_millis(5));
    register!(on_failed, |_, cx| cx
        .require::<Log>()
        .unwrap()
        .push("on_failed"));

    /// Writes how many notes it saw, which two runs cannot both do at once.
    async fn work(&mut self, cx: &mut RunContext, log: Log) -> Flow {
        cx.on_undo(log.later("undo"));
        let seen: i64 = sqlx::query_scalar("SELECT count(*) FROM notes")
            .fetch_one(cx.postgres()?)
            .await?;
        if cx.retries() == 0 {
            self.0.wait().await;
        }
        execute(cx, note(&seen.to_string())).await?;
        if self.1 && cx.retries() == 0 {
            // Both have written, so the conflict shows only at a commit.
            self.0.wait().await;
        }
        Ok(())
    }
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn a_serialization_failure_runs_the_whole_transaction_again() {
    let database = Database::with_connections(Driver::Postgres, 2).await;
    for at_the_commit in [true, false] {
        let (barrier, log) = (
            std::sync::Arc::new(tokio::sync::Barrier::new(2)),
            Log::default(),
        );
        let run = || {
            Skew(barrier.clone(), at_the_commit).execute_in(database.context().with(log.clone()))
        };
        let (first, second) = tokio::join!(run(), run());
        let retries = first.unwrap().strict().unwrap().retries()
            + second.unwrap().strict().unwrap().retries();
        assert_eq!(log.marks(), vec!["undo"; retries as usize]);
        assert_eq!(database.take_notes().await, ["0", "1"]);
    }
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn a_childs_policy_reruns_the_parents_transaction_up_to_its_limit() {
    #[task]
    struct Deadlocks;

    #[task]
    impl Deadlocks {
        register!(retry, limit: 2, delay: Duration::ZERO);
        async fn work(&mut self, cx: &mut RunContext) -> Flow {
            execute(cx, "DO $$ BEGIN RAISE deadlock_detected; END $$").await
        }
    }

    #[task]
    struct Parent;

    #[task]
    impl Parent {
        register!(around_execution, Transaction);
        async fn work(&mut self, cx: &mut RunContext, log: Log) -> Flow {
            log.push("parent");
            cx.step_async(Deadlocks).await
        }
    }

    let (database, log) = (Database::new(Driver::Postgres).await, Log::default());
    let outcome = Parent
        .execute_in(database.context().with(log.clone()))
        .await
        .unwrap();
    assert_eq!(
        (outcome.is_failed(), outcome.retries(), &*log.take()),
        (true, 2, "parent parent parent")
    );
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn a_nested_layer_cannot_be_stricter_than_its_transaction() {
    #[task]
    struct Strict(u8);

    #[task]
    impl Strict {
        register!(middleware, Transaction, with: |task| {
            Transaction::default().isolation([Isolation::Serializable, Isolation::RepeatableRead][usize::from(task.0)])
        });
        async fn work(&mut self, cx: &mut RunContext, log: Log) -> Flow {
            log.push(
                sqlx::query_scalar::<_, String>("SHOW transaction_isolation")
                    .fetch_one(cx.postgres()?)
                    .await?,
            );
            cx.step_async(Strict(0)).await
        }
    }

    let (database, log) = (Database::new(Driver::Postgres).await, Log::default());
    let outcome = Strict(1)
        .execute_in(database.context().with(log.clone()))
        .await
        .unwrap();
    assert!(outcome.downcast_ref::<InvalidSetting>().is_some());
    assert_eq!(log.take(), "repeatable read");
}
