//! Random trees of tasks in one transaction, against a model of what a failure leaves.
//!
//! Each task has a `rollback`. A row's or an effect's name is its path: its place in each `work` above it.

use std::sync::Arc;

use cmdx::middleware::Transaction;
use cmdx::prelude::*;
use cmdx_tests::{Flaky, Log};
use fastrand::Rng;
use futures_util::future::BoxFuture;

use crate::databases::{Database, Driver, execute, note, on_each_driver};

#[derive(Debug)]
enum Op {
    Write,
    Effect,
    Child {
        plan: Arc<Plan>,
        is_step: bool,
        goes_on: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum End {
    Succeed,
    Skip,
    Fail,
    Invalid,
    Raise,
    LateFailure,
}

#[derive(Debug)]
struct Plan {
    ops: Vec<Op>,
    end: End,
}

fn plan(random: &mut Rng, depth: u8) -> Arc<Plan> {
    let ops = (0..random.usize(1..4)).map(|_| match random.u8(..if depth == 0 { 2 } else { 5 }) {
        0 => Op::Write,
        1 => Op::Effect,
        _ => Op::Child {
            plan: plan(random, depth - 1),
            is_step: random.bool(),
            goes_on: random.u8(..4) > 0,
        },
    });
    let ops = ops.collect();
    let ends = [
        End::Skip,
        End::Fail,
        End::Invalid,
        End::Raise,
        End::LateFailure,
    ];
    Arc::new(Plan {
        ops,
        end: *ends.get(random.usize(..14)).unwrap_or(&End::Succeed),
    })
}

#[derive(Default)]
struct Model {
    rows: Vec<String>,
    started: Vec<String>,
    taken_back: Vec<String>,
    /// Whether a failed step has left a row in the innermost savepoint, and how often that came to count.
    has_failed_step: bool,
    refusals: usize,
}

impl Model {
    /// Gives the effects that the parent takes back if it fails, or `None` if this run does not stand.
    fn run(&mut self, plan: &Plan, path: &str, is_step: bool) -> Option<Vec<String>> {
        if plan.end == End::Invalid {
            return None;
        }
        let (rows, outer) = (self.rows.len(), self.has_failed_step);
        self.has_failed_step &= is_step;
        let (own, mut effects) = (format!("{path}r"), Vec::new());
        self.started.push(own.clone());
        let reached_end = plan.ops.iter().enumerate().all(|(index, op)| {
            let path = format!("{path}{index}");
            match op {
                Op::Write => self.rows.push(path),
                Op::Effect => {
                    self.started.push(path.clone());
                    effects.push(path);
                }
                Op::Child {
                    plan,
                    is_step,
                    goes_on,
                } => match self.run(plan, &path, *is_step) {
                    Some(passed_up) => effects.extend(passed_up),
                    None => return *goes_on,
                },
            }
            true
        });
        let mut stands = reached_end && matches!(plan.end, End::Succeed | End::Skip);
        if is_step {
            self.has_failed_step |= !stands && self.rows.len() > rows;
        } else {
            self.refusals += usize::from(stands && self.has_failed_step);
            stands &= !std::mem::replace(&mut self.has_failed_step, outer);
            self.rows.truncate(if stands { usize::MAX } else { rows });
        }
        let is_skipped = reached_end && plan.end == End::Skip;
        effects.extend((!is_skipped && (is_step || !stands)).then_some(own));
        if !stands {
            self.taken_back.append(&mut effects);
        }
        stands.then_some(effects)
    }
}

#[derive(Clone, Default)]
struct Effects {
    started: Log,
    taken_back: Log,
}

fn sorted(mut names: Vec<String>) -> Vec<String> {
    names.sort();
    names
}

macro_rules! suite {
    ($(#[$attribute:meta])?) => {
        #[task]
        struct Node(Arc<Plan>, String);

        works!(Node {
            register!(middleware, Transaction, if: |task| task.1.is_empty());
            register!(on_success, || Flow::Err(Flaky.into()), if: |task| task.0.end == End::Raise);
            register!(on_success, || -> Flow { fail!() }, if: |task| task.0.end == End::LateFailure);

            fn validate(&self, errors: &mut Errors) {
                if self.0.end == End::Invalid {
                    errors.add("plan", "is invalid");
                }
            }

            fn rollback(&mut self, effects: Effects) {
                effects.taken_back.push(format!("{}r", self.1));
            }
        } -> ());

        impl Node {
            fn body<'a>(&'a mut self, cx: &'a mut RunContext) -> BoxFuture<'a, Flow> {
                Box::pin(async move {
                    let effects = cx.require::<Effects>()?.clone();
                    effects.started.push(format!("{}r", self.1));
                    for (index, op) in self.0.ops.iter().enumerate() {
                        let path = format!("{}{index}", self.1);
                        match op {
                            Op::Write => execute(cx, note(&path)).await?,
                            Op::Effect => {
                                cx.on_undo(effects.taken_back.later(&path));
                                effects.started.push(path);
                            }
                            Op::Child { plan, is_step, goes_on } => {
                                let child = Node(plan.clone(), path);
                                let stands = match is_step {
                                    true => step(cx, child).await.is_ok(),
                                    false => nested(cx, child).await.is_ok_and(|outcome| outcome.is_ok()),
                                };
                                if !stands && !goes_on {
                                    fail!();
                                }
                            }
                        }
                    }
                    match self.0.end {
                        End::Skip => skip!(),
                        End::Fail => fail!(),
                        _ => Ok(()),
                    }
                })
            }
        }

        #[tokio::test]
        $(#[$attribute])?
        async fn a_run_that_does_not_stand_leaves_no_row_and_each_effect_is_kept_or_taken_back_once() {
            let database = Database::new(DRIVER).await;
            let (mut successes, mut refusals) = (0, 0);
            for seed in 0..400 {
                let (plan, mut model) = (plan(&mut Rng::with_seed(seed), 3), Model::default());
                let stands = model.run(&plan, "", false).is_some();
                (successes, refusals) = (successes + usize::from(stands), refusals + model.refusals);

                let (effects, case) = (Effects::default(), format!("seed {seed}: {plan:?}"));
                let result = run(Node(plan, String::new()), database.context().with(effects.clone())).await;
                assert_eq!(result.is_ok_and(|outcome| outcome.is_ok()), stands, "{case}");
                let rows = database.take_notes().await;
                assert!(stands || rows.is_empty(), "{case}");
                assert_eq!(rows, sorted(model.rows), "{case}");
                assert_eq!(effects.started.marks(), model.started, "{case}");
                assert_eq!(sorted(effects.taken_back.marks()), sorted(model.taken_back), "{case}");
            }
            assert!((100..300).contains(&successes) && refusals > 30, "{successes}, {refusals}");
        }
    };
}

on_each_driver!(suite);
