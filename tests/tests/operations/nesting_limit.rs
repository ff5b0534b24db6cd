//! A task that runs itself without end, on the 2 MiB stack of a test's thread.

use cmdx::middleware::Timeout;
use cmdx::prelude::*;
use cmdx::{ErrorKind, MAX_DEPTH};
use cmdx_tests::{Flaky, Log};

op!(
    Refund {} | _,
    log | {
        log.push("refund");
        Ok(())
    }
);

op!(Endless {
    register!(middleware, Timeout::secs(600));
    register!(retry, on: [Flaky], limit: 1);
} |cx, _| {
    cx.on_undo(Refund);
        step!(cx, Endless)
});

#[test]
fn it_is_refused_and_every_level_is_undone() {
    let (result, marks) = run!(Endless);
    let outcome = result.unwrap();
    let error: &cmdx::Error = outcome
        .cause()
        .and_then(|cause| cause.downcast_ref())
        .unwrap();
    assert!(matches!(error.kind(), ErrorKind::TooDeep));
    assert!(
        error.to_string().contains(&MAX_DEPTH.to_string()),
        "{error}"
    );
    assert_eq!(marks.matches("refund").count(), MAX_DEPTH + 1);
}
