//! `Lock` among the concurrent runs of one operation, between undos, and when its connection fails.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use cmdx::middleware::{Cache, Lock, Transaction};
use cmdx::prelude::*;
use sqlx::PgPool;
use sqlx::postgres::PgPoolOptions;
use tokio::sync::Barrier;
use tokio::time::{sleep, timeout};

use crate::databases::{Database, Driver, Pool, execute, note};
use crate::workers::{Script, script};

const LONG: Duration = Duration::from_secs(60);

/// Runs a script under a lock.
#[task]
struct Locked(#[input(skip)] Lock, #[input(skip)] Option<Script>);

#[task]
impl Locked {
    register!(middleware, Lock, with: |task| task.0.clone());

    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        match self.1.take() {
            Some(script) => script.nest(cx).await,
            None => Ok(()),
        }
    }
}

fn deposit(lock: &Lock, balance: &Arc<AtomicU32>) -> Locked {
    let add = script!(
        [balance] | _cx | {
            let old = balance.load(SeqCst);
            sleep(Duration::from_millis(5)).await;
            balance.store(old + 1, SeqCst);
            Ok(())
        }
    );
    Locked(lock.clone(), Some(add.under(None)))
}

#[tokio::test(start_paused = true)]
async fn batches_and_joins_take_a_key_in_turn_at_any_depth_whoever_holds_it_above() {
    for is_held_above in [false, true] {
        let (lock, balance) = (
            Lock::key(fastrand::u64(..)).wait(LONG),
            Arc::<AtomicU32>::default(),
        );
        let import = script!(
            [lock, balance] | cx | {
                let pair = || {
                    script!(
                        [lock, balance] | cx | {
                            cx.step_async(deposit(&lock, &balance)).await?;
                            cx.join_async((deposit(&lock, &balance), deposit(&lock, &balance)))
                                .await
                                .map(drop)
                        }
                    )
                };
                cx.run_all_async(Vec::from_iter((0..20).map(|_| deposit(&lock, &balance))), 8)
                    .await;
                cx.join_all_async(Vec::from_iter((0..4).map(|_| pair().under(None))), 4)
                    .await?;
                cx.step_async(deposit(&lock, &balance)).await
            }
        );
        let above = if is_held_above {
            lock
        } else {
            Lock::key(fastrand::u64(..))
        };
        Locked(above, Some(import.under(None)))
            .execute()
            .await
            .unwrap()
            .into_value()
            .unwrap();
        assert_eq!(balance.load(SeqCst), 33);
    }
}

#[test]
fn so_do_sync_steps_on_threads() {
    #[task]
    struct Add<'a>(#[input(skip)] &'a AtomicU32);

    #[task]
    impl Add<'_> {
        register!(middleware, Lock::key("sync batch").wait(LONG));

        fn work(&mut self) {
            let old = self.0.load(SeqCst);
            std::thread::sleep(Duration::from_millis(1));
            self.0.store(old + 1, SeqCst);
        }
    }

    #[task]
    struct Import;

    #[task]
    impl Import {
        fn work(&mut self, cx: &mut RunContext) -> Flow<u32> {
            let balance = AtomicU32::new(0);
            cx.join_all((0..40).map(|_| Add(&balance)), 4)?;
            Ok(balance.into_inner())
        }
    }

    assert_eq!(Import.execute().unwrap().value(), Some(&40));
}

#[tokio::test(start_paused = true)]
async fn two_undos_that_need_each_others_key_both_end() {
    let (both, keys) = (
        Arc::new(Barrier::new(2)),
        [fastrand::u64(..), fastrand::u64(..)],
    );
    let transfer = |from: usize| {
        let to = Lock::key(keys[1 - from]);
        let body = script!(
            [both, to] | cx | {
                cx.on_undo(Locked(to, None));
                both.wait().await;
                Ok(())
            }
        );
        let fails = Script::new({
            let mut body = Some(body.under(None));
            move |cx| {
                let body = body.take().unwrap();
                Box::pin(async move { body.nest(cx).await.and(Err("declined".into())) })
            }
        });
        Locked(Lock::key(keys[from]), Some(fails.under(None))).execute()
    };
    let (one, other) = timeout(Duration::from_secs(3600), async {
        tokio::join!(transfer(0), transfer(1))
    })
    .await
    .unwrap();
    assert_eq!(
        one.unwrap().unfinished().len() + other.unwrap().unfinished().len(),
        1
    );
    for key in keys {
        assert!(
            Locked(Lock::key(key), None)
                .execute()
                .await
                .unwrap()
                .is_success()
        );
    }
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn a_run_that_has_lost_its_lock_does_not_commit_or_succeed() {
    let database = Database::alone(Driver::Postgres, 3).await;
    let Pool::Postgres(pool) = &database.pool else {
        unreachable!()
    };
    let locks =
        PgPool::connect_lazy_with((*pool.connect_options()).clone().application_name("locks"));
    let cut = |writes: bool| {
        script!(|cx| {
            let others = "application_name = 'locks' AND datname = current_database()";
            cx.require::<Pool>()?
                .execute(format!(
                    "SELECT pg_terminate_backend(pid, 9000) FROM pg_stat_activity WHERE {others}"
                ))
                .await;
            if writes {
                execute(cx, note("saved")).await
            } else {
                Ok(())
            }
        })
    };
    let lock = Lock::key("account").postgres(&locks);
    let inside = Locked(lock.clone(), Some(cut(true)))
        .execute_in(database.context())
        .await;
    let bare = Locked(lock.clone(), Some(cut(false).under(None)))
        .execute_in(database.context())
        .await;
    let around = script!(
        [lock] | cx | {
            cx.step_async(Locked(lock, None)).await?;
            cut(true).under(None).nest(cx).await
        }
    );
    let around = around
        .under(Some(Transaction::default()))
        .execute_in(database.context())
        .await;
    for end in [
        inside.and_then(Outcome::into_value),
        bare.and_then(Outcome::into_value),
        around.and_then(Outcome::into_value),
    ] {
        assert!(end.unwrap_err().to_string().contains("its lock was lost"));
    }
    assert_eq!(database.take_notes().await, [""; 0]);
    let saves = Locked(lock, Some(script!(|cx| execute(cx, note("saved")).await)));
    saves
        .execute_in(database.context())
        .await
        .unwrap()
        .into_value()
        .unwrap();
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn a_wait_for_the_locks_connection_ends_with_the_layers_wait() {
    let pool = PgPoolOptions::new()
        .max_connections(1)
        .acquire_timeout(100 * LONG);
    let pool = pool
        .connect(&crate::service_url("CMDX_POSTGRES_URL"))
        .await
        .unwrap();
    let _taken = pool.acquire().await.unwrap();
    let run = Locked(Lock::key(fastrand::u64(..)).postgres(&pool), None).execute();
    assert_eq!(
        timeout(LONG, run).await.unwrap().unwrap().code(),
        Some("overloaded")
    );
}

/// A concurrent step's context is used again by a later run on its thread.
#[tokio::test]
async fn a_join_leaves_no_layers_watch_to_a_later_run() {
    #[task]
    struct Reads;

    #[task]
    impl Reads {
        async fn work(&mut self, _: Option<u8>) {}
    }

    #[task]
    struct Cached;

    #[task]
    impl Cached {
        register!(middleware, Cache::secs(60));

        async fn work(&mut self, cx: &mut RunContext) -> Flow {
            cx.join_async((Reads, Reads)).await.map(drop)
        }
    }

    assert!(Cached.execute().await.is_err());
    for outcome in futures_util::future::join_all(
        [(); 4].map(|()| Reads.execute_in(RunContext::new().with(1_u8))),
    )
    .await
    {
        assert!(outcome.unwrap().is_success());
    }
}
