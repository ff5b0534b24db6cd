//! Every recorded case from Ruby's CMDx, sync and async. `build.rs` writes the declarations.

use cmdx::prelude::*;
use cmdx_tests::parts::*;
use cmdx_tests::{Flaky, gate, mark, trace, yield_once};
use serde_json::{Value, json};

include!(concat!(env!("OUT_DIR"), "/cases.rs"));

fn work(errors_left: &mut u32, then: &str) -> Flow {
    mark("work");
    if *errors_left > 0 {
        *errors_left -= 1;
        return Err(Flaky.into());
    }
    match then {
        "return" => Ok(()),
        "success" => success!("work"),
        "skip" => skip!("work"),
        "fail" => fail!("work"),
        other => panic!("unknown ending {other}"),
    }
}

fn rollback(how: &str) -> Flow {
    mark("rollback");
    if how == "raise" {
        Err("rollback")?
    } else {
        Ok(())
    }
}

/// The cases in which a callback raises an error after `work` has succeeded. Ruby then leaves that work
/// as it is. cmdx differs on purpose, and calls `rollback` last, since the run does not stand.
const ROLLED_BACK_AFTER_A_RAISED_ERROR: [u32; 2] = [12, 70];

fn check<T: Task>(result: Result<Outcome<T>, cmdx::Error>, case: u32, expected: &str) {
    let mut expected: Value = serde_json::from_str(expected).unwrap();
    if ROLLED_BACK_AFTER_A_RAISED_ERROR.contains(&case) {
        expected["trace"] = format!("{} rollback", expected["trace"].as_str().unwrap()).into();
    }

    let mut actual = match result {
        Err(error) => json!({ "result": format!("{:?}", error.kind()) }),
        Ok(outcome) => json!({
            "result": outcome.status().to_string(),
            "reason": outcome.reason(),
            "retries": outcome.retries(),
            "rolled_back": outcome.rolled_back(),
        }),
    };
    let stack: Vec<_> = T::middleware().iter().map(|layer| layer.name()).collect();
    actual["stack"] = stack.join(" ").into();
    actual["trace"] = trace().into();
    assert_eq!(actual, expected);
}
