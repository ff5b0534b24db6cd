//! The numbered rules, and those of steps, sync and async.

use std::time::Duration;

use cmdx::prelude::*;
use cmdx_tests::{Flaky, Log, mark, trace};

fn file(cx: &mut RunContext, log: &Log, name: &str) {
    cx.on_undo(log.later(&format!("undo-{name}")));
    cx.on_commit(log.later(&format!("commit-{name}")));
}

fn log(cx: &RunContext) -> Log {
    cx.require::<Log>().unwrap().clone()
}

/// Files actions on its way in, and marks its way out.
#[middleware(also_sync)]
async fn outer<T: Task + Send>(task: &mut T, cx: &mut RunContext, next: impl AsyncNext<T>) -> Flow {
    let log = log(cx);
    file(cx, &log, "outer");
    let result = next.run(task, cx).await;
    log.push("<outer");
    result.map(drop)
}

op!(
    Succeeds {} | cx,
    log | {
        file(cx, &log, "succeeds");
        Ok(())
    }
);

op!(
    Skips {} | cx,
    log | {
        file(cx, &log, "skips");
        skip!()
    }
);

op!(
    Fails {} | cx,
    log | {
        file(cx, &log, "fails");
        fail!("no", code: "no")
    }
);

#[test]
fn a_nested_run_that_does_not_fail_passes_its_actions_on() {
    op!(
        Parent {} | cx,
        log | {
            let _ = (
                nested!(cx, Succeeds)?,
                nested!(cx, Skips)?,
                nested!(cx, Fails)?,
            );
            log.push("end");
            fail!()
        }
    );
    assert_eq!(run!(Parent).1, "undo-fails end undo-skips undo-succeeds");
}

#[test]
fn a_failure_or_an_error_undoes_last_first_after_the_outermost_layer() {
    op!(Failing {
        register!(middleware, outer);
        fn rollback(&self, log: Log) { log.push("rollback") }
    } |cx, log| {
        file(cx, &log, "work");
        fail!()
    });
    op!(Raising {
        register!(middleware, outer);
        register!(on_success, || Flow::Err(Flaky.into()));
    } |cx, log| {
        file(cx, &log, "work");
        Ok(())
    });
    assert_eq!(run!(Failing).1, "rollback <outer undo-work undo-outer");
    assert_eq!(run!(Raising).1, "<outer undo-work undo-outer");
}

#[test]
fn a_retry_undoes_each_attempt_before_the_next() {
    op!(Retried {
        register!(middleware, outer);
        register!(retry, delay: Duration::ZERO);
    } |cx, log| {
        let attempt = cx.retries();
        log.push(format!("work-{attempt}"));
        file(cx, &log, &attempt.to_string());
        if attempt < 2 { Err(Flaky)? } else { Ok(()) }
    });
    assert_eq!(
        run!(Retried).1,
        "work-0 undo-0 work-1 undo-1 work-2 <outer commit-outer commit-2"
    );
}

#[middleware(also_sync)]
async fn twice<T: Task + Send>(task: &mut T, cx: &mut RunContext, next: impl AsyncNext<T>) -> Flow {
    next.attempt(task, cx).await?;
    let log = log(cx);
    file(cx, &log, "between");
    next.run(task, cx).await.map(drop)
}

#[test]
fn a_second_attempt_discards_only_what_the_first_added() {
    op!(Twice {
        register!(middleware, outer);
        register!(middleware, twice);
    } |cx, log| {
        log.push("work");
        file(cx, &log, "work");
        Ok(())
    });
    assert_eq!(
        run!(Twice).1,
        "work undo-work work <outer commit-outer commit-between commit-work"
    );
}

#[test]
fn answering_an_error_discards_only_what_was_inside() {
    #[middleware(also_sync)]
    async fn rescue<T: Task + Send>(
        task: &mut T,
        cx: &mut RunContext,
        next: impl AsyncNext<T>,
    ) -> Flow {
        let log = log(cx);
        file(cx, &log, "before");
        let _ = next.run(task, cx).await;
        file(cx, &log, "after");
        skip!()
    }

    op!(Rescued {
        register!(middleware, rescue);
        register!(on_success, || Flow::Err(Flaky.into()));
    } |cx, log| {
        file(cx, &log, "work");
        Ok(())
    });
    assert_eq!(run!(Rescued).1, "undo-work commit-before commit-after");
}

#[test]
fn after_a_failed_undo_there_is_no_further_attempt() {
    op!(Retried { register!(retry, delay: Duration::ZERO); } |cx, log| {
        log.push("work");
        cx.on_undo(|| Err::<(), _>("stuck"));
        Err(Flaky)?
    });
    op!(Twice { register!(middleware, twice); } |cx, log| {
        log.push("work");
        cx.on_undo(|| Err::<(), _>("stuck"));
        fail!("flaky")
    });
    let (retried, marks) = run!(Retried);
    assert_eq!(
        (retried.unwrap().reason(), &*marks),
        (Some("flaky"), "work")
    );
    let (repeated, marks) = run!(Twice);
    assert_eq!(
        (repeated.unwrap().reason(), &*marks),
        (Some("flaky"), "work undo-between")
    );
}

#[test]
fn commit_actions_run_in_order_after_the_outermost_layer() {
    op!(Parent { register!(middleware, outer); } |cx, log| {
        step!(cx, Succeeds)?;
        file(cx, &log, "work");
        skip!()
    });
    assert_eq!(
        run!(Parent).1,
        "<outer commit-outer commit-succeeds commit-work"
    );
}

#[test]
fn commit_is_the_point_of_no_return_in_the_outermost_run_only() {
    op!(
        Committing {} | cx,
        log | {
            file(cx, &log, "early");
            cx.commit();
            file(cx, &log, "late");
            fail!()
        }
    );
    op!(Parent {} | cx, _ | step!(cx, Committing));
    assert_eq!(run!(Committing).1, "undo-late commit-early");
    assert_eq!(run!(Parent).1, "undo-late undo-early");
}

#[test]
fn an_action_that_fails_or_panics_stops_no_other_and_is_reported() {
    op!(Parent {
        register!(telemetry, |event| if let Event::Unfinished { action, .. } = event {
            mark(action.error().to_string());
        });
    } |cx, log| {
        cx.on_commit(|| Err::<(), _>(Flaky));
        cx.on_commit(async { if true { std::panic::resume_unwind(Box::new("boom")) } });
        cx.on_commit(Fails);
        cx.on_commit(log.later("last"));
        Ok(())
    });
    let (outcome, marks) = run!(Parent);
    let outcome = outcome.unwrap();
    assert_eq!((outcome.is_success(), &*marks), (true, "undo-fails last"));
    assert_eq!(trace(), "flaky it panicked: boom no");
    assert!(outcome.unfinished()[0].name().contains("rules.rs:"));
    assert!(outcome.to_string().ends_with("(unfinished: Fails: no)"));
}

#[test]
fn an_undo_that_fails_in_a_nested_run_gets_one_more_try() {
    op!(
        Refund {} | _,
        log | {
            let is_blocked = !log.marks().contains(&"end".to_owned());
            log.push("refund");
            if is_blocked { Err(Flaky)? } else { Ok(()) }
        }
    );
    op!(
        Charge {} | cx,
        _ | {
            cx.on_undo(Refund);
            fail!()
        }
    );
    op!(Stuck {
        fn rollback(&self, log: Log) -> Flow {
            log.push("rollback");
            fail!("stuck")
        }
    } |_, _| fail!("first"));
    op!(
        Parent {} | cx,
        log | {
            let _ = step!(cx, Charge);
            let stuck = step!(cx, Stuck);
            log.push("end");
            stuck
        }
    );
    let (outcome, marks) = run!(Parent);
    assert_eq!(marks, "refund rollback end refund rollback");
    let expected = "Parent failed in Stuck: first (unfinished: Stuck::rollback: stuck)";
    assert_eq!(outcome.unwrap().to_string(), expected);
}

#[test]
fn a_task_action_has_its_stack_and_the_runs_values_and_ids_but_no_deadline() {
    op!(Refund { register!(middleware, outer); } |cx, log| {
        log.push(format!("{} {:?} {:?}", cx.require::<u8>()?, cx.correlation_id(), cx.deadline()));
        Ok(())
    });
    op!(
        Charge {} | cx,
        _ | {
            cx.insert(7_u8);
            cx.on_undo(Refund);
            Ok(())
        }
    );
    op!(
        Parent {} | cx,
        _ | {
            cx.set_correlation_id("id");
            step!(cx, Charge)?;
            cx.set_deadline(cmdx::now());
            Ok(())
        }
    );
    assert_eq!(run!(Parent).1, r#"7 Some("id") None <outer commit-outer"#);
}

#[test]
fn a_steps_rollback_is_an_undo_action_from_the_start_of_its_work() {
    op!(Holds {
        register!(middleware, outer);
        fn rollback(&self, log: Log) { log.push("release") }
    } |cx, log| {
        file(cx, &log, "work");
        Ok(())
    });
    op!(Idle { fn rollback(&self, log: Log) { log.push("never") } } |_, _| skip!());
    op!(Raises {
        register!(on_success, || Flow::Err(Flaky.into()));
        fn rollback(&self, log: Log) { log.push("raised") }
    } |_, _| Ok(()));
    op!(Breaks { fn rollback(&self, log: Log) { log.push("once") } } |_, _| fail!("broke"));
    op!(
        Parent {} | cx,
        _ | {
            step!(cx, Holds)?;
            step!(cx, Idle)?;
            let _ = step!(cx, Raises);
            step!(cx, Breaks)
        }
    );
    let (outcome, marks) = run!(Parent);
    assert_eq!(marks, "<outer raised once undo-work release undo-outer");
    let outcome = outcome.unwrap();
    let rolled_back: Vec<_> = outcome.steps().iter().map(Report::rolled_back).collect();
    assert_eq!(rolled_back, [true, false, true, true]);
}

#[test]
fn a_report_holds_its_steps_as_a_tree_and_as_json() {
    op!(Holds { fn rollback(&self) {} } |_, _| Ok(()));
    op!(Middle {} | cx, _ | step!(cx, Holds));
    op!(Last { register!(retry, limit: 1, delay: Duration::ZERO); } |_, _| Err(Flaky)?);
    op!(
        Parent {} | cx,
        _ | {
            step!(cx, Middle)?;
            step!(cx, Last)
        }
    );
    let tree = "\
Parent failed in Last: flaky
├─ Middle success
│  └─ Holds success (rolled back)
├─ Last failed: flaky (1 retry)
└─ undone: Holds::rollback";
    let outcome = run!(Parent).0.unwrap();
    assert_eq!(format!("{outcome:#}"), tree);
    let stored: Report = serde_json::from_value(serde_json::json!(outcome)).unwrap();
    assert_eq!(format!("{stored:#}"), tree);
    assert!(outcome.strict().unwrap_err().downcast::<Flaky>().is_ok());
}

#[test]
fn an_error_before_the_run_is_settled_still_lists_what_is_unfinished() {
    op!(Early {
        register!(before_execution, |_, cx| {
            cx.on_undo(|| Err::<(), _>("stuck"));
            Flow::Err(Flaky.into())
        });
    } |_, _| Ok(()));
    assert!(run!(Early).0.unwrap_err().report().unwrap().unfinished()[0].is_undo());
}

#[test]
fn a_panic_loses_no_action() {
    op!(
        Panics {} | cx,
        log | {
            file(cx, &log, "panics");
            std::panic::resume_unwind(Box::new("boom"))
        }
    );
    op!(
        Parent {} | cx,
        _ | {
            step!(cx, Succeeds)?;
            step!(cx, Panics)
        }
    );
    let log = Log::default();
    let cx = crate::context(&log);
    let run = std::panic::AssertUnwindSafe(|| execute!(Parent, cx));
    assert!(std::panic::catch_unwind(run).is_err());
    pollster::block_on(log.idle());
    assert_eq!(log.take(), "undo-panics undo-succeeds");
}

#[test]
fn an_async_closure_and_a_closure_that_gives_a_future_are_actions() {
    op!(
        Parent {} | cx,
        log | {
            let (first, second) = (log.clone(), log);
            cx.on_undo(async move || first.push("async closure"));
            cx.on_undo(move || {
                second.push("called");
                async { Err::<(), _>("stuck") }
            });
            fail!()
        }
    );
    let (outcome, marks) = run!(Parent);
    assert_eq!(marks, "called async closure");
    assert_eq!(
        outcome.unwrap().unfinished()[0].error().to_string(),
        "stuck"
    );
}

#[test]
fn each_attempt_has_one_key_which_its_rollback_shares() {
    op!(Charge {
        register!(middleware, twice);
        register!(retry, limit: 1, delay: Duration::ZERO);
        fn rollback(&self, cx: &RunContext, log: Log) { log.push(cx.attempt_key()) }
    } |cx, log| {
        log.push(cx.attempt_key());
        log.push(cx.attempt_key());
        if cx.retries() == 0 { Err(Flaky)? } else { Ok(()) }
    });
    op!(
        Order {} | cx,
        log | {
            step!(cx, Charge)?;
            log.push(cx.attempt_key());
            fail!()
        }
    );
    let marks = [run!(Order).1, run!(Order).1].join(" ");
    let (mut keys, mut pattern) = (Vec::new(), String::new());
    for key in marks.split(' ').filter(|mark| !mark.contains("between")) {
        keys.extend((!keys.contains(&key)).then_some(key));
        pattern += &keys
            .iter()
            .position(|known| *known == key)
            .unwrap()
            .to_string();
    }
    assert_eq!(pattern, "0011122334355666778898");
}
