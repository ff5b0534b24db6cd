//! Random operations in a transaction, each sent twice at once, against a simple model.
//!
//! A row's or an undo's name is its path: for each level, the attempt and the place in `work`. So
//! names sort in declared order.

use std::sync::Arc;
use std::time::Duration;

use cmdx::middleware::{FeatureFlag, Idempotent, RateLimit, Transaction};
use cmdx::prelude::*;
use cmdx_tests::{Flaky, Log};
use fastrand::Rng;

use crate::databases::{Database, Driver, execute, note, on_sqlx};

#[derive(Debug)]
enum Op {
    Write,
    Undo,
    /// A step whose failure is passed on, or ignored.
    Step(Arc<Plan>, bool),
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum End {
    Succeed,
    Fail,
    /// A flag skips the run, and a rate limit fails it, before its `work`.
    FlaggedOff,
    Throttled,
}

#[derive(Debug)]
struct Plan {
    ops: Vec<Op>,
    /// How many attempts end in an error first. One is retried.
    errors: u32,
    end: End,
}

fn plan(random: &mut Rng, depth: u8) -> Arc<Plan> {
    let ops = (0..random.usize(1..5)).map(|_| match random.u8(..if depth == 0 { 3 } else { 6 }) {
        0 => Op::Write,
        1 | 2 => Op::Undo,
        _ => Op::Step(plan(random, depth - 1), random.bool()),
    });
    let ops = ops.collect();
    let end = match random.u8(..if depth == 2 { 8 } else { 10 }) {
        0 | 1 => End::Fail,
        8 => End::FlaggedOff,
        9 => End::Throttled,
        _ => End::Succeed,
    };
    let errors = random.u32(..9).saturating_sub(6);
    Arc::new(Plan { ops, errors, end })
}

fn flagged_off() -> FeatureFlag {
    FeatureFlag::new("off").provider(cmdx::middleware::MemoryFlags::new())
}

fn throttled() -> RateLimit {
    RateLimit::new(0, Duration::from_secs(600))
}

#[task]
struct Undo(String);

#[task]
impl Undo {
    register!(middleware, flagged_off() as FeatureFlag);
    register!(middleware, throttled() as RateLimit);
    register!(middleware, Transaction);

    async fn work(&mut self, cx: &mut RunContext, log: Log) -> Flow {
        log.push(&self.0);
        execute(cx, note(&self.0)).await
    }
}

#[task]
struct Node(#[input(skip)] Arc<Plan>, String, Option<u64>);

#[task]
impl Node {
    register!(middleware, flagged_off() as FeatureFlag, if: |task| task.0.end == End::FlaggedOff);
    register!(middleware, throttled() as RateLimit, if: |task| task.0.end == End::Throttled);
    register!(middleware, Transaction);
    register!(middleware, Idempotent, with: |task| Idempotent::optional_key(task.2).shared());
    register!(retry, on: [Flaky], limit: 1, delay: Duration::ZERO);

    async fn work(&mut self, cx: &mut RunContext, log: Log) -> Flow {
        for (index, op) in self.0.ops.iter().enumerate() {
            let path = format!("{}{}{index}", self.1, cx.retries());
            match op {
                Op::Write => {
                    log.push(format!("{path}w"));
                    execute(cx, note(&format!("{path}w"))).await?;
                }
                Op::Undo => cx.on_undo(Undo(format!("{path}u"))),
                Op::Step(plan, passes_on) => {
                    if cx.step_async(Node(plan.clone(), path, None)).await.is_err() && *passes_on {
                        fail!();
                    }
                }
            }
        }
        match self.0.end {
            _ if cx.retries() < self.0.errors => Err(Flaky.into()),
            End::Fail => fail!(),
            _ => Ok(()),
        }
    }
}

#[derive(Default)]
struct Model {
    /// The writes and undos, in the order in which they run.
    marks: Vec<String>,
    rows: Vec<String>,
    /// The undos of failed steps, which wait for a rollback or for the next nested run.
    waiting: Vec<String>,
    /// How many undos were rolled back.
    lost: usize,
}

impl Model {
    fn write(&mut self, name: String) {
        self.marks.push(name.clone());
        self.rows.push(name);
    }

    fn run_waiting(&mut self) {
        self.waiting.sort();
        while let Some(name) = self.waiting.pop() {
            self.write(name);
        }
    }

    fn roll_back_to(&mut self, rows: usize) {
        self.lost += self
            .rows
            .drain(rows..)
            .filter(|row| row.ends_with('u'))
            .count();
    }

    /// Gives the undos that pass to the parent, or `None` if the run fails.
    fn run(&mut self, plan: &Plan, path: &str) -> Option<Vec<String>> {
        self.run_waiting();
        match plan.end {
            End::FlaggedOff => return Some(Vec::new()),
            End::Throttled => return None,
            _ => {}
        }
        let (start, lost) = (self.rows.len(), self.lost);
        for attempt in 0..2 {
            self.run_waiting();
            let (rows, mut undos) = (self.rows.len(), Vec::new());
            let reached_end = plan.ops.iter().enumerate().all(|(index, op)| {
                let path = format!("{path}{attempt}{index}");
                match op {
                    Op::Write => self.write(format!("{path}w")),
                    Op::Undo => undos.push(format!("{path}u")),
                    Op::Step(plan, passes_on) => match self.run(plan, &path) {
                        Some(passed_up) => undos.extend(passed_up),
                        None => return !passes_on,
                    },
                }
                true
            });
            let errs = reached_end && attempt < plan.errors;
            if reached_end && !errs && plan.end == End::Succeed {
                return Some(undos);
            }
            self.roll_back_to(rows);
            if path.is_empty() && !(errs && attempt == 0) {
                // The steps' undos follow the rollback, and the outermost run's own follow its layers.
                self.roll_back_to(0);
                self.run_waiting();
                self.waiting = undos;
                return None;
            }
            self.waiting.extend(undos);
            // No attempt follows an undo that is unfinished.
            if !errs || self.lost > lost {
                break;
            }
        }
        self.roll_back_to(start);
        None
    }
}

async fn rows_undos_and_duplicates_are_as_the_model_says(driver: Driver) {
    let database = Database::with_keys(driver, 2).await;
    let (mut successes, mut with_losses) = (0, 0);
    for seed in 0..200 {
        let (plan, mut model) = (plan(&mut Rng::with_seed(seed), 2), Model::default());
        let succeeds = model.run(&plan, "").is_some();
        model.run_waiting();
        successes += usize::from(succeeds);
        with_losses += usize::from(model.lost > 0);

        let log = Log::default();
        let run = || {
            Node(plan.clone(), String::new(), Some(seed))
                .execute_in(database.context().with(log.clone()))
        };
        let (first, second) = tokio::join!(run(), run());
        let outcomes = [first.unwrap(), second.unwrap()];
        // A duplicate of a success is replayed, and that of a failure runs once the first is undone.
        let times = if succeeds { 1 } else { 2 };
        let mut rows = vec![model.rows; times].concat();
        rows.sort();
        let case = format!("seed {seed}: {plan:?}");
        assert_eq!(log.marks(), vec![model.marks; times].concat(), "{case}");
        assert_eq!(
            database.strings("DELETE FROM notes RETURNING body").await,
            rows,
            "{case}"
        );
        assert!(
            outcomes
                .iter()
                .all(|outcome| outcome.is_success() == succeeds),
            "{case}"
        );
        let listed = outcomes.iter().map(|outcome| outcome.unfinished().len());
        assert_eq!(listed.sum::<usize>(), model.lost * times, "{case}");
    }
    assert!(
        (50..150).contains(&successes) && with_losses > 20,
        "{successes}, {with_losses}"
    );
}

on_sqlx!(rows_undos_and_duplicates_are_as_the_model_says);
