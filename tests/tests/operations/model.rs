//! Random operations against a simple model, whole and then dropped at each poll.
//!
//! An action's name is its path: for each level, the attempt and the place in `work`. So names sort
//! in declared order.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use cmdx::prelude::*;
use cmdx_tests::{Flaky, Log, drop_after, yield_once};
use fastrand::Rng;
use futures_util::FutureExt;

#[derive(Debug)]
enum Op {
    Undo,
    Commit,
    /// A step whose failure is passed on, or ignored.
    Step(Arc<Plan>, bool),
    Join(Vec<Arc<Plan>>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum End {
    Succeed,
    Skip,
    Fail,
    Raise,
    /// A callback fails the run once its `work` has succeeded.
    LateFailure,
    Panic,
}

#[derive(Debug)]
struct Plan {
    ops: Vec<Op>,
    /// How many attempts end in an error first. Two are retried.
    errors: u32,
    end: End,
}

/// A `clean` plan undoes nothing by itself, so that it cannot race with its siblings' undoing.
fn plan(random: &mut Rng, depth: u8, clean: bool, may_panic: bool) -> Arc<Plan> {
    let ops = (0..random.usize(1..5)).map(|_| match random.u8(..if depth == 0 { 3 } else { 6 }) {
        0 | 1 => Op::Undo,
        2 => Op::Commit,
        3 | 4 => Op::Step(plan(random, depth - 1, clean, may_panic), random.bool()),
        _ => {
            let odd = random.usize(..3);
            Op::Join(
                (0..3)
                    .map(|n| plan(random, depth - 1, clean || n != odd, false))
                    .collect(),
            )
        }
    });
    let ops = ops.collect();
    let end = match random.u8(if clean { 3..12 } else { 0..12 }) {
        0 => End::Fail,
        1 if random.bool() => End::LateFailure,
        1 => End::Raise,
        2 if may_panic => End::Panic,
        3 => End::Skip,
        _ => End::Succeed,
    };
    let errors = if clean || random.u8(..4) > 0 {
        0
    } else {
        random.u32(1..4)
    };
    Arc::new(Plan { ops, errors, end })
}

#[derive(Clone, Default)]
struct Logs {
    filed: Log,
    started: Log,
    finished: Log,
    is_over: Log,
}

#[task]
struct Node(Arc<Plan>, String);

#[task]
impl Node {
    register!(retry, on: [Flaky], limit: 2, delay: Duration::ZERO);
    register!(on_ok, || Flow::Err("raised".into()), if: |task| task.0.end == End::Raise);
    register!(on_ok, || -> Flow { fail!() }, if: |task| task.0.end == End::LateFailure);
    register!(on_ok, |_, cx| cx.require::<Logs>().unwrap().is_over.push("yes"), if: |task| task.1.is_empty());

    async fn work(&mut self, cx: &mut RunContext, logs: Logs) -> Flow {
        for (index, op) in self.0.ops.iter().enumerate() {
            let path = format!("{}{}{index}", self.1, cx.retries());
            let action = |name: String| {
                logs.filed.push(&name);
                let logs = logs.clone();
                async move {
                    logs.started.push(&name);
                    yield_once().await;
                    logs.finished.push(name);
                }
            };
            yield_once().await;
            match op {
                Op::Undo => cx.on_undo(action(format!("{path}u"))),
                Op::Commit => cx.on_commit(action(format!("{path}c"))),
                Op::Step(plan, passes_on) => {
                    if cx.step_async(Node(plan.clone(), path)).await.is_err() && *passes_on {
                        fail!();
                    }
                }
                Op::Join(plans) => {
                    let nodes = plans
                        .iter()
                        .enumerate()
                        .map(|(n, plan)| Node(plan.clone(), format!("{path}{n}")));
                    if cx.join_all_async(nodes, 3).await.is_err() {
                        fail!();
                    }
                }
            }
        }
        match self.0.end {
            _ if cx.retries() < self.0.errors => Err(Flaky.into()),
            End::Skip => skip!(),
            End::Fail => fail!(),
            End::Panic => std::panic::resume_unwind(Box::new("boom")),
            End::Succeed | End::Raise | End::LateFailure => Ok(()),
        }
    }
}

/// Adds the actions that run to `ran`. It gives those that pass up, or else whether it panicked.
fn model(plan: &Plan, path: &str, ran: &mut Vec<String>) -> Result<Vec<String>, bool> {
    for attempt in 0.. {
        let (mut filed, mut failure) = (Vec::new(), None);
        for (index, op) in plan.ops.iter().enumerate() {
            let path = format!("{path}{attempt}{index}");
            let mut run = |plan: &Plan, path: &str, passes_on: bool| match model(plan, path, ran) {
                Ok(actions) => filed.extend(actions),
                Err(panicked) => failure = failure.or((passes_on || panicked).then_some(panicked)),
            };
            match op {
                Op::Undo => filed.push(format!("{path}u")),
                Op::Commit => filed.push(format!("{path}c")),
                Op::Step(plan, passes_on) => run(plan, &path, *passes_on),
                Op::Join(plans) => (0..3).for_each(|n| run(&plans[n], &format!("{path}{n}"), true)),
            }
            if failure.is_some() {
                break;
            }
        }
        let errs = failure.is_none() && attempt < plan.errors;
        if failure.is_none() && !errs && matches!(plan.end, End::Succeed | End::Skip) {
            return Ok(filed);
        }
        ran.extend(filed.into_iter().rev().filter(|name| name.ends_with('u')));
        if !errs || attempt == 2 {
            return Err(failure.unwrap_or(!errs && plan.end == End::Panic));
        }
    }
    unreachable!()
}

fn sorted(mut names: Vec<String>) -> Vec<String> {
    names.sort();
    names
}

#[tokio::test]
async fn every_action_that_is_due_runs_exactly_once_in_order() {
    let (mut drops, mut successes) = (0, 0);
    for seed in 0..150 {
        let plan = plan(&mut Rng::with_seed(seed), 2, false, true);
        let mut whole = Vec::new();
        let passed_up = model(&plan, "", &mut whole);
        successes += usize::from(passed_up.is_ok());
        whole.extend(
            passed_up
                .into_iter()
                .flatten()
                .filter(|name| name.ends_with('c')),
        );
        for polls in 1.. {
            let logs = Logs::default();
            let run =
                Node(plan.clone(), String::new()).execute_in(RunContext::new().with(logs.clone()));
            let end = drop_after(polls, AssertUnwindSafe(run).catch_unwind()).await;
            let before_drop = logs.started.marks().len();
            logs.started.idle().await;
            let (started, case) = (logs.started.marks(), format!("seed {seed}, {polls} polls"));
            assert_eq!(logs.finished.marks(), started, "{case}");
            if end.is_some() || !logs.is_over.marks().is_empty() {
                assert_eq!(started, whole, "{case}");
            } else {
                let due = logs
                    .filed
                    .marks()
                    .into_iter()
                    .filter(|name| name.ends_with('u'));
                assert_eq!(sorted(started.clone()), sorted(due.collect()), "{case}");
                assert!(whole.starts_with(&started[..before_drop]), "{case}");
                assert!(
                    started[before_drop..].is_sorted_by(|a, b| a > b),
                    "{case}: {started:?}"
                );
            }
            if end.is_some() {
                break;
            }
            drops += 1;
        }
    }
    assert!(
        drops > 2000 && (30..120).contains(&successes),
        "{drops} drops, {successes} successes"
    );
}
