//! `Lock`, within a process and across two.

use std::future::pending;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use axum::response::IntoResponse;
use cmdx::middleware::Lock;
use cmdx::prelude::*;
use cmdx_tests::Log;
use sqlx::PgPool;
use tokio::sync::Notify;

use crate::{Process, service_url};

const LONG: Duration = Duration::from_secs(60);

/// A lock with a key that no other test uses.
fn fresh(pool: Option<&PgPool>) -> Lock {
    let lock = Lock::key(fastrand::u64(..));
    pool.into_iter().fold(lock, Lock::postgres)
}

async fn pool() -> PgPool {
    PgPool::connect(&service_url("CMDX_POSTGRES_URL"))
        .await
        .unwrap()
}

#[task]
struct Hold(#[input(skip)] Lock, &'static str);

#[task]
impl Hold {
    register!(middleware, Lock, with: |task| task.0.clone());

    async fn work(&mut self, cx: &mut RunContext, log: Log, held: Arc<Notify>) -> Flow {
        log.push(self.1);
        let slow = |mark| async move {
            tokio::time::sleep(Duration::from_millis(30)).await;
            log.push(mark);
        };
        match self.1 {
            "again" | "next" => return Ok(()),
            "succeed" => cx.on_commit(slow("after")),
            _ => cx.on_undo(slow("after")),
        }
        cx.on_undo(Hold(self.0.clone(), "again"));
        cx.step_async(Hold(self.0.clone(), "again")).await?;
        held.notify_one();
        match self.1 {
            "fail" => fail!(),
            "panic" => std::panic::resume_unwind(Box::new("boom")),
            "drop" => pending().await,
            _ => Ok(()),
        }
    }
}

fn context(log: &Log, held: &Arc<Notify>) -> RunContext {
    RunContext::new().with(log.clone()).with(held.clone())
}

async fn holds_until_the_actions_have_ended(pool: Option<&PgPool>) {
    for end in ["succeed", "fail", "panic", "drop"] {
        let (lock, log, held) = (fresh(pool), Log::default(), Arc::default());
        let run = |lock, end| Hold(lock, end).execute_in(context(&log, &held));
        let first = tokio::spawn(run(lock.clone(), end));
        held.notified().await;
        if end == "drop" {
            let refused = run(lock.clone(), "next").await.unwrap();
            assert_eq!(refused.code(), Some("locked"));
            assert_eq!(
                refused.into_value().unwrap_err().into_response().status(),
                409
            );
            first.abort();
        }
        assert!(run(lock.wait(LONG), "next").await.unwrap().is_success());
        let undo = if end == "succeed" { "" } else { " again" };
        assert_eq!(log.take(), format!("{end} again{undo} after next"));
    }
}

#[tokio::test]
async fn a_key_is_held_until_the_actions_have_ended_however_the_run_ends() {
    holds_until_the_actions_have_ended(None).await;
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn so_is_a_key_on_postgres() {
    holds_until_the_actions_have_ended(Some(&pool().await)).await;
}

#[tokio::test]
async fn scopes_keep_keys_apart_and_an_undo_waits_for_another_operations_key() {
    #[task]
    struct Fails(#[input(skip)] Lock);

    #[task]
    impl Fails {
        async fn work(&mut self, cx: &mut RunContext, held: Arc<Notify>) -> Flow {
            cx.on_undo(Hold(self.0.clone(), "next"));
            cx.on_undo(move || held.notify_one());
            fail!()
        }
    }

    let (lock, log, held) = (fresh(None), Log::default(), Arc::default());
    let first = tokio::spawn(Hold(lock.clone(), "drop").execute_in(context(&log, &held)));
    held.notified().await;
    let apart = Hold(lock.clone().scope("other"), "next").execute_in(context(&log, &held));
    assert!(apart.await.unwrap().is_success());
    let second = tokio::spawn(Fails(lock).execute_in(context(&log, &held)));
    held.notified().await;
    first.abort();
    assert!(second.await.unwrap().unwrap().unfinished().is_empty());
    assert_eq!(log.take(), "drop again next again after next");
}

#[test]
fn sync_runs_on_many_threads_take_turns() {
    #[task]
    struct Increment<'a>(#[input(skip)] &'a AtomicU32);

    #[task]
    impl Increment<'_> {
        register!(middleware, Lock::key("counter").wait(LONG));

        fn work(&mut self) {
            let seen = self.0.load(SeqCst);
            std::thread::yield_now();
            self.0.store(seen + 1, SeqCst);
        }
    }

    let count = AtomicU32::new(0);
    std::thread::scope(|threads| {
        for _ in 0..4 {
            threads.spawn(|| (0..200).all(|_| Increment(&count).execute().unwrap().is_success()));
        }
    });
    assert_eq!(count.into_inner(), 800);
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn another_process_holds_a_key_until_it_is_killed() {
    let key = fastrand::u64(..).to_string();
    let mut command = Command::new(env!("CARGO_BIN_EXE_lock_holder"));
    command
        .args([&service_url("CMDX_POSTGRES_URL"), &key])
        .stdout(Stdio::piped());
    let mut holder = Process(command.spawn().unwrap());
    let line = BufReader::new(holder.0.stdout.take().unwrap())
        .lines()
        .next();
    assert_eq!(line.unwrap().unwrap(), "held");

    let lock = Lock::key(key).postgres(pool().await);
    let run = |lock| Hold(lock, "next").execute_in(context(&Log::default(), &Arc::default()));
    for wait in [Duration::ZERO, Duration::from_millis(50)] {
        assert_eq!(
            run(lock.clone().wait(wait)).await.unwrap().code(),
            Some("locked")
        );
    }
    drop(holder);
    assert!(run(lock.wait(LONG)).await.unwrap().is_success());
}
