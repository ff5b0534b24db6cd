//! `rollback` runs once if `work` started and the run does not stand, and otherwise never.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use cmdx::prelude::*;
use cmdx_tests::{Flaky, Log};

/// A task with a `rollback`, whose `work` registers an undo and then does this.
macro_rules! charge {
    ($name:ident { $($items:tt)* } |$cx:ident| $end:expr) => {
        op!($name {
            $($items)*
            fn rollback(&mut self, cx: &RunContext, log: Log) {
                assert!(cx.is_undoing());
                log.push("rollback");
            }
        } |$cx, log| {
            log.push("work");
            $cx.on_undo(log.later("undo"));
            $end
        });
    };
}

fn boom<T>(_: &mut T) -> Flow {
    Err(Flaky)?
}

#[test]
fn it_never_runs_if_work_did_not_start() {
    charge!(Invalid { fn validate(&self, errors: &mut Errors) { errors.add("cents", "is too much") } } |cx| Ok(()));
    charge!(Late { register!(before_execution, |_, cx| cx.set_deadline(cmdx::now())); } |cx| Ok(()));
    assert_eq!([run!(Invalid).1, run!(Late).1], ["", ""]);

    op!(Unsupplied { fn rollback(&mut self) { panic!("its dependency was missing") } } |_, _| Ok(()));
    let outcome = execute!(Unsupplied, RunContext::new()).unwrap();
    assert!(outcome.is_failed() && !outcome.rolled_back());
}

#[test]
fn after_a_raised_error_it_takes_its_turn_among_the_undo_actions() {
    charge!(Raises {
        register!(before_execution, |_, cx| cx.on_undo(cx.get::<Log>().unwrap().later("earlier")));
        register!(on_success, |task| boom(task));
        register!(telemetry, |event| if let Event::RolledBack { cx, .. } = event { cx.get::<Log>().unwrap().push("heard") });
    } |cx| Ok(()));
    op!(
        Runs {} | cx,
        _ | {
            assert!(nested!(cx, Raises).is_err());
            Ok(())
        }
    );
    let (result, marks) = run!(Raises);
    assert_eq!(marks, "work undo rollback heard earlier");
    assert!(result.unwrap_err().report().unwrap().rolled_back());
    assert_eq!(run!(Runs).1, marks);
}

#[test]
fn after_a_panic_it_runs_even_for_a_borrowed_task() {
    charge!(Panics {} | cx | resume_unwind(Box::new("boom")));
    let log = Log::default();
    let mut task = Panics;
    assert!(
        catch_unwind(AssertUnwindSafe(|| block!(
            task.execute_mut(crate::context(&log))
        )))
        .is_err()
    );
    assert_eq!(log.take(), "work undo rollback");
}

#[test]
fn a_skip_and_a_commit_stop_it() {
    charge!(Skips { register!(on_ok, |task| boom(task)); } |cx| skip!());
    charge!(Commits { register!(on_ok, |task| boom(task)); } |cx| { cx.commit(); Ok(()) });
    charge!(
        FailsAfter {} | cx | {
            cx.commit();
            fail!()
        }
    );
    assert_eq!(
        [run!(Skips).1, run!(Commits).1, run!(FailsAfter).1],
        ["work undo", "work", "work"]
    );
}

#[test]
fn a_nested_run_that_succeeded_has_handed_its_task_back() {
    charge!(Charge {} | cx | Ok(()));
    op!(
        Runs {} | cx,
        _ | {
            _ = nested!(cx, Charge)?;
            fail!()
        }
    );
    op!(
        Steps {} | cx,
        _ | {
            step!(cx, Charge)?;
            fail!()
        }
    );
    assert_eq!(
        [run!(Runs).1, run!(Steps).1],
        ["work undo", "work undo rollback"]
    );
}

#[test]
fn each_discarded_attempt_is_rolled_back_before_the_next() {
    layer!(
        again | task,
        cx,
        next | {
            _ = wait!(next.attempt(task, cx));
            wait!(next.run(task, cx)).map(drop)
        }
    );
    charge!(Succeeds { register!(middleware, again); } |cx| Ok(()));
    charge!(Fails { register!(middleware, again); } |cx| fail!());
    op!(
        Parent {} | cx,
        _ | {
            step!(cx, Succeeds)?;
            fail!()
        }
    );
    assert_eq!(run!(Succeeds).1, "work undo rollback work");
    assert_eq!(run!(Fails).1, "work rollback undo work rollback undo");
    assert_eq!(run!(Parent).1, "work undo rollback work undo rollback");
}

#[test]
fn an_error_that_a_layer_answers_is_rolled_back() {
    layer!(
        forgiving | task,
        cx,
        next | match wait!(next.run(task, cx)) {
            Ok(_) => Ok(()),
            Err(_) => skip!(),
        }
    );
    charge!(Forgiven { register!(middleware, forgiving); register!(on_ok, |task| boom(task)); } |cx| Ok(()));
    op!(Parent {} | cx, _ | step!(cx, Forgiven));
    assert_eq!(
        [run!(Forgiven).1, run!(Parent).1],
        ["work undo rollback"; 2]
    );
}

#[test]
fn one_that_fails_then_is_listed_and_stops_further_attempts() {
    layer!(
        again | task,
        cx,
        next | {
            _ = wait!(next.attempt(task, cx));
            wait!(next.run(task, cx)).map(drop)
        }
    );
    op!(Stuck {
        register!(middleware, again);
        register!(on_ok, |task| boom(task));
        fn rollback(&mut self) -> Flow { fail!("the bank is down") }
    } |_, log| { log.push("work"); Ok(()) });
    let (result, marks) = run!(Stuck);
    let error = result.unwrap_err();
    let unfinished = error.report().unwrap().unfinished();
    assert_eq!(
        (&*marks, unfinished[0].to_string()),
        ("work", "Stuck::rollback: the bank is down".into())
    );
}
