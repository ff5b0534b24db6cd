//! The one reading of an error: its verdict, its wait, its HTTP status and its problem.

use std::time::Duration;

use cmdx::Verdict::{self, Fault, Final, Throttled};
use cmdx::prelude::*;

type End = fn(&mut RunContext) -> Flow;

#[task]
struct Ends {
    in_layer: End,
    in_work: End,
}

#[task]
impl Ends {
    register!(before_execution, |task, cx| (task.in_layer)(cx));

    fn work(&mut self, cx: &mut RunContext) -> Flow {
        (self.in_work)(cx)
    }
}

fn error(in_layer: End, in_work: End) -> cmdx::Error {
    Ends { in_layer, in_work }.execute_strict().unwrap_err()
}

fn in_work(end: End) -> cmdx::Error {
    error(|_| Ok(()), end)
}

fn before_work(end: End) -> cmdx::Error {
    error(end, |_| Ok(()))
}

#[test]
fn a_limit_is_a_throttle_only_before_work_and_then_always_has_a_wait() {
    let limits: [(End, u16); 5] = [
        (|_| fail!(code: "rate_limited"), 429),
        (|_| fail!(code: "circuit_open"), 503),
        (|_| fail!(code: "overloaded", retry_after: 0), 503),
        (|_| fail!(code: "locked"), 409),
        (|_| fail!(code: "idempotency_in_progress"), 409),
    ];
    for (limit, status) in limits {
        let (early, late) = (before_work(limit), in_work(limit));
        assert_eq!(
            (early.verdict(), late.verdict()),
            (Throttled, Fault),
            "{early}"
        );
        assert_eq!((early.http_status(), late.http_status()), (status, status));
        assert_eq!(early.retry_after(), Some(Duration::from_millis(400)));
    }
    let named = before_work(|_| fail!(code: "rate_limited", retry_after: 1.5));
    assert_eq!(named.retry_after(), Some(Duration::from_millis(1500)));
}

#[test]
fn each_other_end_has_its_verdict_and_status() {
    let ends: [(End, Verdict, u16); 9] = [
        (|_| Err("down")?, Fault, 500),
        (|_| fail!("no"), Final, 400),
        (|_| fail!("later", retry_after: 3), Fault, 400),
        (|_| fail!("who?", http_status: 401), Final, 401),
        (
            |_| fail!("down", cause: "down", http_status: 401),
            Fault,
            500,
        ),
        (|_| reject!("no", code: "locked"), Final, 400),
        (
            |cx| {
                cx.set_deadline(cmdx::now());
                Ok(())
            },
            Fault,
            504,
        ),
        (
            |cx| {
                cx.on_undo(|| Err::<(), _>("stuck"));
                Err("down")?
            },
            Final,
            500,
        ),
        (
            |_| Err(in_work(|_| fail!("gone", http_status: 404)))?,
            Final,
            404,
        ),
    ];
    for (end, verdict, status) in ends {
        let error = in_work(end);
        assert_eq!(
            (error.verdict(), error.http_status()),
            (verdict, status),
            "{error}"
        );
    }
    assert_eq!(before_work(|_| Err("down")?).verdict(), Fault);
}

#[test]
fn a_problem_explains_a_4xx_and_nothing_of_a_5xx() {
    let refused = in_work(|_| fail!("no such room", code: "not_found", http_status: 404));
    let expected = serde_json::json!({
        "type": "about:blank", "title": "Not Found", "status": 404, "code": "not_found", "detail": "no such room",
    });
    assert_eq!(refused.problem_json(), expected);
    let expected = serde_json::json!({ "type": "about:blank", "title": "Internal Server Error", "status": 500 });
    assert_eq!(in_work(|_| Err("password 1234")?).problem_json(), expected);
}
