//! Telemetry and deprecation.

use std::time::Duration;

use cmdx::prelude::*;
use cmdx_tests::parts::*;
use cmdx_tests::{Flaky, mark, trace};

#[derive(Default)]
struct Log(&'static str);

impl Subscriber for Log {
    fn on_event(&self, event: &Event<'_>) {
        let detail = match event {
            Event::Retried { attempt, error, .. } => format!(":{attempt}:{error}"),
            Event::Executed { report, .. } => format!(":{}", report.status()),
            Event::Raised { error, .. } => format!(":{:?}", error.kind()),
            _ => String::new(),
        };
        mark(format!("{}{}{detail}", self.0, event.name()));
    }
}

#[test]
fn a_subscriber_hears_every_event_in_order() {
    task!(Old {
        register!(telemetry, Log);
        register!(middleware, A);
        register!(deprecation, warn);
        register!(retry, limit: 1, delay: Duration::ZERO);
        fn rollback(&mut self) {}
    } |_| Err(Flaky.into()));
    assert!(run!(Old).unwrap().is_failed());
    let expected = "started A> deprecated work retried:1:flaky work rolled_back <A executed:failed";
    assert_eq!(trace(), expected);
}

#[test]
fn a_run_that_a_middleware_settles_is_executed_too() {
    task!(Skipped { register!(telemetry, Log); register!(middleware, Skip); } |_| Ok(()));
    assert!(run!(Skipped).unwrap().is_skipped());
    assert_eq!(trace(), "started Skip> <Skip executed:skipped");
}

#[test]
fn a_forbidding_deprecation_raises_before_any_callback() {
    task!(Gone {
        register!(telemetry, Log);
        register!(before_execution, P);
        register!(deprecation, error);
    } |_| Ok(()));
    assert_eq!(run!(Gone).unwrap_err().kind(), ErrorKind::Deprecated);
    assert_eq!(trace(), "started deprecated raised:Deprecated");
}

#[test]
fn the_latest_deprecation_that_applies_decides() {
    task!(Softened { register!(deprecation, error); register!(deprecation, warn); } |_| Ok(()));
    task!(Closed { register!(deprecation, error); register!(deprecation, warn, if: false); } |_| Ok(()));
    task!(Cleared { register!(deprecation, error); deregister!(deprecation); } |_| Ok(()));
    assert!(run!(Softened).is_ok() && run!(Closed).is_err() && run!(Cleared).is_ok());
}

#[test]
fn subscribers_take_instances_closures_gates_and_labels() {
    task!(Heard {
        register!(telemetry, Log("a:"));
        register!(telemetry, Log("b:"), unless: true);
        register!(telemetry, Log("c:"), name: "c");
        register!(telemetry, |event| mark(event.context().task_name()));
        deregister!(telemetry, "c");
    } |_| Ok(()));
    assert!(run!(Heard).is_ok());
    assert_eq!(trace(), "a:started Heard work a:executed:success Heard");
}
