//! A failure that comes once the run has succeeded or been skipped is raised.

use cmdx::Verdict;
use cmdx::prelude::*;
use cmdx_tests::{Flaky, Log};

layer!(
    veto | task,
    cx,
    next | {
        wait!(next.run(task, cx))?;
        fail!("no such room", code: "not_found", http_status: 404)
    }
);

op!(Broken {} | _, _ | Err(Flaky)?);

fn effects(cx: &mut RunContext, log: &Log) -> Flow {
    cx.on_undo(log.later("undo"));
    cx.on_commit(log.later("commit"));
    Ok(())
}

#[test]
fn every_kind_of_entry_raises_with_the_failures_reason_code_and_status() {
    macro_rules! check {
        ($($entry:tt)*) => {{
            op!(Open { register!($($entry)*); } |cx, log| effects(cx, &log));
            let (result, marks) = run!(Open);
            let error = result.unwrap_err();
            assert_eq!((error.kind(), error.code(), error.http_status()), (ErrorKind::Raised, Some("not_found"), 404));
            assert_eq!(error.problem_json()["detail"], "no such room");
            assert!(error.to_string().ends_with("no such room") && error.report().unwrap().is_success());
            assert_eq!((error.verdict(), &*marks), (Verdict::Final, "undo"));
        }};
    }
    fn refuse<T>(_: &mut T) -> Flow {
        fail!("no such room", code: "not_found", http_status: 404)
    }
    check!(middleware, veto);
    check!(around_execution, veto);
    check!(after_execution, |task| refuse(task));
    check!(on_success, |task| refuse(task));
    check!(on_ok, |task| refuse(task));
}

#[test]
fn a_failed_step_or_a_throw_keeps_its_cause() {
    layer!(
        stepped | task,
        cx,
        next | {
            wait!(next.run(task, cx))?;
            step!(cx, Broken)
        }
    );
    layer!(
        thrown | task,
        cx,
        next | {
            wait!(next.run(task, cx))?;
            throw!(nested!(cx, Broken)?);
            Ok(())
        }
    );
    op!(Stepped { register!(middleware, stepped); } |_, _| Ok(()));
    op!(Thrown { register!(middleware, thrown); } |_, _| skip!());
    for error in [run!(Stepped).0.unwrap_err(), run!(Thrown).0.unwrap_err()] {
        assert_eq!(
            (error.verdict(), error.http_status()),
            (Verdict::Fault, 500)
        );
        assert!(error.downcast_ref::<Flaky>().is_some(), "{error}");
    }
}

#[test]
fn a_rejection_can_be_taken_out_and_a_limit_is_no_throttle() {
    op!(Rejected { register!(on_success, || -> Flow { reject!(Flaky) }); } |_, _| Ok(()));
    let error = run!(Rejected).0.unwrap_err();
    assert_eq!(error.http_status(), 400);
    assert!(error.downcast::<Flaky>().is_ok());

    layer!(
        limited | task,
        cx,
        next | {
            wait!(next.run(task, cx))?;
            fail!(code: "rate_limited")
        }
    );
    op!(Early { register!(middleware, limited); register!(before_execution, || -> Flow { skip!() }); } |_, _| Ok(()));
    assert_eq!(run!(Early).0.unwrap_err().verdict(), Verdict::Fault);
}

#[test]
fn the_first_failure_stands_and_so_does_a_commit() {
    op!(Failed { register!(middleware, veto); } |_, _| fail!("first"));
    assert_eq!(run!(Failed).0.unwrap().reason(), Some("first"));

    op!(Committed { register!(middleware, veto); } |cx, log| {
        effects(cx, &log)?;
        cx.commit();
        Ok(())
    });
    let (result, marks) = run!(Committed);
    assert_eq!(
        (result.unwrap_err().code(), &*marks),
        (Some("not_found"), "commit")
    );
}

#[test]
fn a_steps_late_failure_is_its_parents_failure() {
    op!(Open { register!(middleware, veto); } |cx, log| effects(cx, &log));
    op!(Parent {} | cx, _ | step!(cx, Open));
    let (result, marks) = run!(Parent);
    let error = result.unwrap().strict().unwrap_err();
    assert_eq!(
        (error.code(), error.http_status(), &*marks),
        (Some("not_found"), 404, "undo")
    );
}
