//! Random trees of nested runs, with every kind of bad luck, dropped at each poll in turn.
//!
//! Each run returns the notes that it believes it has written. `CMDX_FAULT_SEEDS` makes it longer.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use cmdx::middleware::{Timeout, Transaction};
use cmdx::prelude::*;
use cmdx_tests::{Flaky, Log, drop_after};
use fastrand::Rng;
use futures_util::FutureExt;

use crate::databases::{Database, Driver, ORPHAN, execute, note, on_each_driver};

#[derive(Debug)]
enum Op {
    Write,
    /// A statement whose error is ignored.
    Ignore(&'static str),
    /// A step whose failure is ignored, and which is dropped after this many polls.
    Child(Arc<Plan>, usize),
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum End {
    Succeed,
    Fail,
    Raise,
    Panic,
    TimeOut,
}

#[derive(Debug)]
struct Plan {
    ops: Vec<Op>,
    errors: u32,
    end: End,
    is_around: bool,
    is_run_twice: bool,
}

fn plan(random: &mut Rng, depth: u8) -> Arc<Plan> {
    let ops =
        (0..random.usize(1..5)).map(|_| match random.u8(..if depth == 0 { 14 } else { 30 }) {
            0 => Op::Ignore(
                [
                    "SELECT nonsense",
                    "INSERT OR ROLLBACK INTO notes VALUES (NULL, NULL)",
                    ORPHAN,
                ][random.usize(..3)],
            ),
            1..14 => Op::Write,
            14..18 => Op::Child(plan(random, depth - 1), random.usize(1..12)),
            _ => Op::Child(plan(random, depth - 1), usize::MAX),
        });
    Arc::new(Plan {
        ops: ops.collect(),
        errors: [0, 0, 0, 0, 1, 1, 2, 3][random.usize(..8)],
        end: match random.u8(..if depth == 2 { 20 } else { 9 }) {
            0 => End::Fail,
            1 => End::Raise,
            2 => End::Panic,
            3 => End::TimeOut,
            _ => End::Succeed,
        },
        is_around: random.bool(),
        is_run_twice: random.u8(..6) == 0,
    })
}

#[middleware(also_sync)]
async fn twice<T: Task + Send>(task: &mut T, cx: &mut RunContext, next: impl AsyncNext<T>) -> Flow {
    let _ = next.attempt(task, cx).await;
    next.attempt(task, cx).await.map(drop)
}

macro_rules! suite {
    ($(#[$attribute:meta])?) => {
        #[task]
        struct Node(Arc<Plan>, bool);

        works!(Node {
            register!(middleware, Transaction, unless: |task| task.0.is_around);
            register!(middleware, twice, if: |task| task.0.is_run_twice && !task.0.is_around);
            register!(around_execution, Transaction, if: |task| task.0.is_around);
            register!(around_execution, Timeout::millis(3), if: |task| task.0.end == End::TimeOut);
            register!(retry, on: [Flaky], limit: 2, delay: Duration::ZERO);
            register!(on_success, || Flow::Err("raised".into()), if: |task| task.0.end == End::Raise && !task.0.is_around);
        } -> Vec<String>);

        impl Node {
            async fn body(&mut self, cx: &mut RunContext) -> Flow<Vec<String>> {
                let mut written = Vec::new();
                for op in &self.0.ops {
                    match op {
                        Op::Write => {
                            written.push(fastrand::u64(..).to_string());
                            execute(cx, note(written.last().unwrap())).await?;
                        }
                        Op::Ignore(sql) => drop(execute(cx, *sql).await),
                        Op::Child(plan, polls) => {
                            let child = AssertUnwindSafe(async { step(cx, Node(plan.clone(), false)).await });
                            if let Some(Ok(Ok(notes))) = drop_after(*polls, child.catch_unwind()).await {
                                written.extend(notes);
                            }
                        }
                    }
                }
                written.sort();
                if self.1 {
                    cx.on_commit(cx.require::<Log>()?.later(&written.join(" ")));
                }
                match self.0.end {
                    _ if cx.retries() < self.0.errors => Err(Flaky.into()),
                    End::Raise if self.0.is_around => Err("failed".into()),
                    End::Succeed | End::Raise => Ok(written),
                    End::Fail => fail!(),
                    End::Panic => std::panic::resume_unwind(Box::new("boom")),
                    End::TimeOut if DRIVER == Driver::Rusqlite => {
                        std::thread::sleep(Duration::from_millis(3));
                        Ok(written)
                    }
                    End::TimeOut => std::future::pending().await,
                }
            }
        }

        #[tokio::test]
        $(#[$attribute])?
        async fn a_success_has_all_its_writes_once_and_any_other_end_has_none() {
            let default = if DRIVER == Driver::Rusqlite { 200 } else { 12 };
            let seeds = std::env::var("CMDX_FAULT_SEEDS").map_or(default, |seeds| seeds.parse().unwrap());
            let (database, mut runs, mut successes) = (Database::new(DRIVER).await, 0, 0);
            for seed in 0..seeds {
                let plan = plan(&mut Rng::with_seed(seed), 2);
                for polls in 1.. {
                    let committed = Log::default();
                    let run = run(Node(plan.clone(), true), database.context().with(committed.clone()));
                    let end = drop_after(polls, AssertUnwindSafe(run).catch_unwind()).await;
                    committed.idle().await;
                    let (notes, case) = (database.take_notes().await, format!("seed {seed}, {polls} polls: {plan:?}"));
                    assert_eq!(notes.join(" "), committed.take(), "{case}");
                    runs += 1;
                    let Some(end) = end else { continue };
                    let value = end.ok().and_then(|result| result.ok()?.into_value().ok());
                    successes += u64::from(value.is_some());
                    assert_eq!(notes, value.unwrap_or_default(), "{case}");
                    break;
                }
            }
            println!("{runs} runs of {seeds} trees, of which {successes} succeeded");
            assert!(0 < successes && successes < seeds);
        }
    };
}

on_each_driver!(suite);
