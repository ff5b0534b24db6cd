//! Each rule of a run.

use std::panic::catch_unwind;

use cmdx::prelude::*;
use cmdx_tests::parts::*;
use cmdx_tests::{Flaky, mark, trace};
use serde_json::json;

macro_rules! layers {
    ($($name:ident: |$task:ident, $cx:ident, $next:ident| $body:block)*) => {$(
        #[middleware(also_sync)]
        async fn $name<T: Task + Send>($task: &mut T, $cx: &mut RunContext, $next: impl AsyncNext<T>) -> Flow $body
    )*};
}

layers! {
    observe: |task, cx, next| {
        match next.run(task, cx).await {
            Ok(status) => mark(format!("saw:{status}:{}", cx.reason().unwrap_or("-"))),
            Err(halt) => {
                mark(format!("raised:{}:{:?}", halt.error().unwrap(), cx.status()));
                return Err(halt);
            }
        }
        Ok(())
    }
    ignore: |task, cx, next| {
        let _ = next.run(task, cx).await;
        Ok(())
    }
    answer: |task, cx, next| {
        if next.run(task, cx).await.is_err() {
            skip!("answered");
        }
        Ok(())
    }
    translate: |task, cx, next| {
        next.run(task, cx).await.map_err(|_| "translated")?;
        Ok(())
    }
    again: |task, cx, next| {
        let _ = next.attempt(task, cx).await;
        next.run(task, cx).await?;
        Ok(())
    }
    again_quietly: |task, cx, next| {
        let _ = next.attempt(task, cx).await;
        let _ = next.attempt(task, cx).await;
        Ok(())
    }

    commit: |task, cx, next| {
        next.run(task, cx).await?;
        Err(Flaky.into())
    }
    annotate: |task, cx, next| {
        cx.metadata_mut().extend([("early".into(), 1.into()), ("both".into(), 1.into())]);
        next.run(task, cx).await?;
        mark(cx.metadata()["both"].to_string());
        cx.metadata_mut().extend([("late".into(), 3.into()), ("both".into(), 3.into())]);
        Ok(())
    }
}

#[test]
fn the_whole_order() {
    task!(Full {
        register!(on_ko, || mark("on_ko"));
        register!(on_ok, || mark("on_ok"));
        register!(on_failed, || mark("on_failed"));
        register!(on_interrupted, || mark("on_interrupted"));
        register!(after_execution, || mark("after"));
        register!(around_execution, B, C);
        register!(before_validation, || mark("before_validation"));
        register!(before_execution, || mark("before_execution"));
        register!(middleware, A);
        fn validate(&self, _: &mut Errors) { mark("validate") }
        fn rollback(&mut self) { mark("rollback") }
    } |_| fail!());
    assert!(run!(Full).unwrap().rolled_back());
    let expected = "A> before_execution before_validation B> C> validate work rollback <C <B \
                    after on_interrupted on_failed on_ko <A";
    assert_eq!(trace(), expected);
}

#[test]
fn rule_1_an_outer_layer_sees_an_inner_halt_as_a_status() {
    task!(Skipped { register!(middleware, observe); register!(middleware, Skip); } |_| Ok(()));
    assert!(run!(Skipped).unwrap().is_skipped());
    assert_eq!(trace(), "Skip> <Skip saw:skipped:Skip");
}

#[test]
fn rule_2_an_error_in_work_fails_with_that_cause() {
    task!(Broken { register!(middleware, observe); } |_| Err(Flaky.into()));
    let outcome = run!(Broken).unwrap();
    assert!(outcome.cause().unwrap().is::<Flaky>());
    assert_eq!(outcome.origin(), Some("Broken"));
    assert_eq!(trace(), "work saw:failed:flaky");
}

#[test]
fn rule_2_an_error_after_work_unsettles_and_is_rolled_back_at_the_end() {
    task!(Uncommitted {
        register!(middleware, observe);
        register!(around_execution, commit);
        register!(after_execution, P);
        fn rollback(&mut self) { mark("rollback") }
    } |_| success!("charged", id: 7));
    let error = run!(Uncommitted).unwrap_err();
    assert_eq!(
        (error.kind(), error.layer()),
        (ErrorKind::Raised, Some("commit"))
    );
    assert!(error.downcast_ref::<Flaky>().is_some());
    let report = error.report().unwrap();
    assert_eq!(
        (report.status(), report.reason()),
        (Status::Success, Some("charged"))
    );
    assert_eq!(report.metadata()["id"], 7);
    assert_eq!(trace(), "work raised:flaky:None rollback");
}

#[test]
fn rule_2_the_settled_report_survives_a_translated_error() {
    task!(Twice { register!(middleware, translate); register!(on_success, Boom); } |_| Ok(()));
    let error = run!(Twice).unwrap_err();
    assert_eq!(
        error.to_string(),
        "Twice: middleware `translate` raised: translated"
    );
    assert!(error.report().unwrap().is_success());
}

#[test]
fn rule_3_an_early_halt_runs_nothing_further() {
    task!(Early { register!(before_execution, Stop, P); register!(on_skipped, Q); } |_| Ok(()));
    assert_eq!(run!(Early).unwrap().reason(), Some("Stop"));
    assert_eq!(trace(), "Stop");
}

#[test]
fn rule_3_a_late_skip_is_dropped_and_the_remaining_callbacks_run() {
    task!(Late {
        register!(after_execution, Stop, P);
        register!(on_success, Q);
    } |_| Ok(()));
    let outcome = run!(Late).unwrap();
    assert_eq!(
        (outcome.status(), outcome.reason()),
        (Status::Success, None)
    );
    assert!(outcome.metadata().is_empty());
    assert_eq!(trace(), "work Stop P Q");
}

#[test]
fn rule_3_fail_in_rollback_raises_and_skip_is_dropped() {
    task!(Refund { fn rollback(&mut self) -> Flow { fail!("no refund", cause: Flaky) } } |_| fail!("declined"));
    let error = run!(Refund).unwrap_err();
    assert_eq!(error.to_string(), "Refund: `rollback` raised: no refund");
    assert!(error.downcast_ref::<Flaky>().is_some());
    assert_eq!(error.report().unwrap().reason(), Some("declined"));
    assert!(!error.report().unwrap().rolled_back());

    task!(Nothing { fn rollback(&mut self) -> Flow { skip!("nothing to undo") } } |_| fail!("declined"));
    assert_eq!(run!(Nothing).unwrap().reason(), Some("declined"));
}

#[test]
fn rule_4_no_outer_layer_hides_a_missing_yield() {
    macro_rules! under {
        ($($outer:ident)*) => {$({
            task!(Forgot { register!(middleware, $outer); register!(middleware, Forget); } |_| Ok(()));
            let error = run!(Forgot).unwrap_err();
            assert_eq!((error.kind(), error.layer()), (ErrorKind::MissingYield, Some("Forget")));
            assert!(error.to_string().starts_with("Forgot: middleware `Forget` did not yield the next_link"));
            assert_eq!(trace(), "Forget> <Forget");

            task!(Stalled { register!(middleware, $outer); register!(around_execution, Forget); } |_| Ok(()));
            assert_eq!(run!(Stalled).unwrap_err().kind(), ErrorKind::MissingContinuation);
            assert_eq!(trace(), "Forget> <Forget");
        })*};
    }
    under!(ignore answer translate again again_quietly);
}

#[test]
fn rule_4_the_guard_names_the_layer_behind_closed_gates() {
    task!(Gated {
        register!(middleware, A, if: false);
        register!(middleware, Forget, unless: false, name: "lazy");
    } |_| Ok(()));
    assert!(
        run!(Gated)
            .unwrap_err()
            .to_string()
            .contains("`Forget` \"lazy\"")
    );
}

#[test]
fn rule_5_a_halt_answers_an_error_and_keeps_it_as_the_cause() {
    task!(Answered { register!(middleware, answer); register!(middleware, commit); } |_| success!(first: 1));
    let outcome = run!(Answered).unwrap();
    assert_eq!(
        (outcome.status(), outcome.reason()),
        (Status::Skipped, Some("answered"))
    );
    assert!(outcome.cause().unwrap().is::<Flaky>());
    assert!(outcome.metadata().is_empty());
}

#[test]
fn rule_5_ignoring_an_error_raises_swallowed() {
    task!(Quiet { register!(middleware, ignore); register!(middleware, commit); } |_| Ok(()));
    let error = run!(Quiet).unwrap_err();
    assert_eq!(
        (error.kind(), error.layer()),
        (ErrorKind::Swallowed, Some("ignore"))
    );
    assert!(error.downcast_ref::<Flaky>().is_some());
    assert!(error.report().unwrap().is_success());
}

#[test]
fn rule_5_an_attempt_discards_the_earlier_result() {
    task!(Second { register!(middleware, again); fn rollback(&mut self) {} } |cx| {
        if cx.insert(()).is_none() {
            fail!("first", code: "first", cause: Flaky);
        }
        Ok(())
    });
    let outcome = run!(Second).unwrap();
    assert!(outcome.is_success() && !outcome.rolled_back() && outcome.metadata().is_empty());
    assert!(outcome.reason().is_none() && outcome.cause().is_none());
}

#[test]
fn rule_5_an_around_callback_continues_once() {
    task!(Loud { register!(around_execution, again); } |_| Ok(()));
    task!(Quiet { register!(around_execution, again_quietly); } |_| Ok(()));
    for error in [run!(Loud).unwrap_err(), run!(Quiet).unwrap_err()] {
        assert_eq!(error.kind(), ErrorKind::RepeatedContinuation);
        assert!(error.report().unwrap().is_success());
    }
    assert_eq!(trace(), "work work");

    task!(Outside { register!(middleware, again); register!(around_execution, A); } |_| Ok(()));
    assert!(run!(Outside).unwrap().is_success());
    assert_eq!(trace(), "A> work <A A> work <A");
}

#[test]
fn rule_6_a_skip_fires_on_ok_and_on_ko() {
    task!(Skipped {
        register!(on_ko, P);
        register!(on_ok, Q);
        register!(on_complete, R);
    } |_| skip!());
    let outcome = run!(Skipped).unwrap();
    assert!(outcome.is_ok() && outcome.is_ko() && outcome.state() == State::Interrupted);
    assert_eq!(trace(), "work Q P");
}

#[test]
fn rule_7_a_panic_unwinds_through_the_layers() {
    task!(Panics { register!(middleware, A); register!(on_failed, P); } |_| panic!("on purpose"));
    assert!(catch_unwind(|| run!(Panics).is_ok()).is_err());
    assert_eq!(trace(), "A> work <A");
}

#[test]
fn a_halts_keys_win_over_earlier_and_later_metadata() {
    task!(Noted { register!(middleware, annotate); } |_| fail!("no", both: 2, "with-dash": [2]));
    let expected = json!({ "early": 1, "both": 2, "with-dash": [2], "late": 3 });
    assert_eq!(json!(run!(Noted).unwrap().metadata()), expected);
    assert_eq!(trace(), "work 2");
}

#[test]
fn a_passed_deadline_fails_a_run_that_would_have_succeeded() {
    task!(Late { fn rollback(&mut self, cx: &RunContext) -> Flow { cx.check_deadline() } } |cx| {
        cx.set_deadline(cmdx::now());
        success!("done")
    });
    let outcome = run!(Late).unwrap();
    assert!(outcome.is_failed() && outcome.rolled_back());
    assert!(outcome.cause().unwrap().is::<cmdx::TimedOut>());
}
