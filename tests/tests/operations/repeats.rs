//! What each further attempt starts from, and whose retries count.

use std::time::Duration;

use cmdx::prelude::*;
use cmdx_tests::{Flaky, Log, Wrapped};

#[test]
fn next_is_refused_in_any_context_but_its_own() {
    layer!(
        plain | task,
        _,
        next | {
            let other = &mut RunContext::new();
            wait!(next.run(task, other)).map(drop)
        }
    );
    layer!(
        repeatable | task,
        _,
        next | wait!(next.attempt(task, &mut RunContext::new())).map(drop)
    );
    layer!(
        limited | task,
        _,
        next | wait!(next.run_within(task, &mut RunContext::new(), Duration::MAX)).map(drop)
    );
    op!(Plain { register!(middleware, plain); } |_, _| panic!());
    op!(Repeatable { register!(middleware, repeatable); } |_, _| panic!());
    op!(Limited { register!(around_execution, limited); } |_, _| panic!());
    for error in [
        run!(Plain).0.unwrap_err(),
        run!(Repeatable).0.unwrap_err(),
        run!(Limited).0.unwrap_err(),
    ] {
        assert!(
            error
                .to_string()
                .contains("`next` runs only in its own run's context"),
            "{error}"
        );
    }
}

#[test]
fn each_policy_counts_its_own_retries_and_its_own_back_off() {
    op!(Payout {
        register!(retry, on: [Flaky], limit: 2, backoff: |retry| Duration::from_micros(retry.into()));
        register!(retry, on: [Wrapped], limit: 1, backoff: |retry| Duration::from_micros((10 * retry).into()));
        register!(telemetry, |event| if let Event::Retried { cx, delay, .. } = event {
            cx.get::<Log>().unwrap().push(delay.as_micros().to_string());
        });
    } |cx, _| if cx.retries() == 1 { Err(Wrapped(Flaky))? } else { Err(Flaky)? });
    let (result, delays) = run!(Payout);
    assert_eq!((result.unwrap().retries(), &*delays), (3, "1 10 2"));
}

#[test]
fn a_variant_matches_under_another_of_its_own_enum() {
    #[derive(Debug, thiserror::Error)]
    enum Storage {
        #[error("busy")]
        Busy(u8),
        #[error("while saving")]
        While(#[source] Box<Storage>),
    }

    op!(Save { register!(retry, on: [Storage::Busy(_)], limit: 2, delay: Duration::ZERO); }
        |_, _| Err(Storage::While(Box::new(Storage::Busy(3))))?);
    assert_eq!(run!(Save).0.unwrap().retries(), 2);
}

#[test]
fn a_subscribers_gate_is_asked_once_for_the_whole_run() {
    op!(Flush {
        register!(telemetry, |event| event.context().get::<Log>().unwrap().push(event.name()),
            if: |_, cx| cx.get::<Log>().unwrap().marks().is_empty());
        register!(retry, limit: 1, delay: Duration::ZERO);
    } |_, _| Err(Flaky)?);
    assert_eq!(run!(Flush).1, "started retried executed");
}

#[test]
fn a_panic_ends_each_run_that_has_started() {
    fn hear(event: &Event<'_>) {
        if let Event::Abandoned { cx, committed, .. } = event {
            cx.get::<Log>()
                .unwrap()
                .push(format!("{}:{committed:?}", cx.task_name()));
        }
    }
    op!(Child { register!(telemetry, |event| hear(event)); } |_, _| std::panic::resume_unwind(Box::new("boom")));
    op!(Parent { register!(telemetry, |event| hear(event)); } |cx, _| { cx.commit(); step!(cx, Child) });
    let log = Log::default();
    assert!(std::panic::catch_unwind(|| execute!(Parent, crate::context(&log)).is_ok()).is_err());
    assert_eq!(log.take(), "Child:Some(false) Parent:Some(true)");
}
