//! `Stub`.

use cmdx::prelude::*;
use cmdx::testing::{Stub, failure_points};
use cmdx_tests::{Flaky, Log};

use crate::context;

valued!(Remote {} u32: |_| fail!("the real one"));
valued!(Retried { register!(retry, on: Flaky, limit: 2); } u32: |_| fail!("the real one"));
valued!(Middle {} u32: |cx| Ok(step!(cx, Remote)? + nested!(cx, Remote)?.into_value()?));
valued!(Top {} u32: |cx| {
    let (one, other) = join!(cx, (Middle, Remote))?;
    cx.on_commit(Remote);
    cx.on_undo(Middle);
    Ok(one + other)
});

#[test]
fn a_stub_answers_at_any_depth_in_joins_and_in_actions() {
    let stub = Stub::new(|_: &Remote| Ok(3));
    let outcome = execute!(Top, stub.arm(RunContext::new())).unwrap();
    assert_eq!(
        (outcome.value(), outcome.unfinished().len(), stub.calls()),
        (Some(&9), 0, 4)
    );
    assert_eq!(
        execute!(Top, RunContext::new()).unwrap().reason(),
        Some("the real one")
    );
}

#[test]
fn the_later_of_two_stubs_for_a_task_answers() {
    let cx = Stub::new(|_: &Remote| Ok(1)).arm(RunContext::new());
    let cx = Stub::new(|_: &Retried| Ok(5)).arm(Stub::new(|_: &Remote| Ok(2)).arm(cx));
    assert_eq!(execute!(Middle, cx).unwrap().value(), Some(&4));
}

#[test]
fn a_stub_that_fails_or_errs_counts_as_work_doing_so() {
    let declined = Stub::new(|_: &Remote| fail!("declined", code: "declined"));
    assert_eq!(
        execute!(Top, declined.arm(RunContext::new()))
            .unwrap()
            .code(),
        Some("declined")
    );
    let down = Stub::new(|_: &Remote| Err(Flaky.into()));
    assert!(
        execute!(Remote, down.arm(RunContext::new()))
            .unwrap()
            .downcast_ref::<Flaky>()
            .is_some()
    );

    let mut answers = vec![Ok(7), Err(Flaky.into()), Err(Flaky.into())];
    let flaky = Stub::new(move |_: &Retried| answers.pop().unwrap());
    let outcome = execute!(Retried, flaky.arm(RunContext::new())).unwrap();
    assert_eq!(
        (outcome.value(), outcome.retries(), flaky.calls()),
        (Some(&7), 2, 3)
    );
}

#[test]
fn a_stub_works_with_failure_points() {
    let (stub, mut places) = (Stub::new(|_: &Remote| Ok(3)), Vec::new());
    for point in failure_points() {
        let outcome = execute!(Middle, point.arm(stub.arm(RunContext::new()))).unwrap();
        assert_eq!(outcome.is_failed(), point.was_reached());
        places.push(point.to_string());
    }
    assert_eq!(
        places[1],
        "with a failure after the work of Remote (point 2)"
    );
    assert_eq!(places.len(), 6);
}

#[derive(Clone)]
struct Gateway;

layer!(
    around | task,
    cx,
    next | {
        cx.require::<Log>()?.push("layer");
        wait!(next.run(task, cx)).map(drop)
    }
);

macro_rules! charge {
    ($name:ident { $($items:tt)* }) => {
        #[task]
        struct $name {
            #[input(min = 1)]
            cents: u32,
            #[output]
            receipt: Option<u32>,
        }

        with_work!($name {
            register!(middleware, around);
            register!(on_success, |_, cx| cx.get::<Log>().unwrap().push("callback"));
            $($items)*
        } (_: Gateway));
    };
}

charge!(Charge { fn rollback(&mut self, log: Log) { log.push("rollback") } });
charge!(Plain {});
op!(
    Order {} | cx,
    _ | {
        step!(
            cx,
            Charge {
                cents: 5,
                receipt: None
            }
        )?;
        fail!("later")
    }
);

#[test]
fn layers_checks_and_callbacks_run_but_dependencies_outputs_and_rollback_do_not_count() {
    let (log, charge, plain) = (
        Log::default(),
        Stub::new(|_: &Charge| Ok(())),
        Stub::new(|_: &Plain| Ok(())),
    );
    let cx = || plain.arm(charge.arm(context(&log)));
    assert!(
        execute!(
            Plain {
                cents: 5,
                receipt: None
            },
            cx()
        )
        .unwrap()
        .is_success()
    );
    assert_eq!(log.take(), "layer callback");
    assert_eq!(execute!(Order, cx()).unwrap().reason(), Some("later"));
    assert_eq!(log.take(), "layer callback");
    let reason = Some("cents must be at least 1");
    assert_eq!(
        execute!(
            Plain {
                cents: 0,
                receipt: None
            },
            cx()
        )
        .unwrap()
        .reason(),
        reason
    );
    assert_eq!(
        execute!(
            Charge {
                cents: 0,
                receipt: None
            },
            cx()
        )
        .unwrap()
        .reason(),
        reason
    );
    assert_eq!((charge.calls(), plain.calls()), (1, 1));

    log.take();
    let declined = Stub::new(|_: &Charge| fail!("declined"));
    assert!(
        execute!(
            Charge {
                cents: 5,
                receipt: None
            },
            declined.arm(cx())
        )
        .unwrap()
        .is_failed()
    );
    assert_eq!(log.take(), "layer");
}

#[test]
fn a_task_that_is_not_stubbed_still_has_its_outputs_checked() {
    let cx = || Stub::new(|_: &Remote| Ok(1)).arm(context(&Log::default()).with(Gateway));
    assert!(
        execute!(
            Plain {
                cents: 5,
                receipt: None
            },
            cx()
        )
        .unwrap()
        .is_failed()
    );
    assert!(
        execute!(
            Charge {
                cents: 5,
                receipt: None
            },
            cx()
        )
        .unwrap()
        .is_failed()
    );
}
