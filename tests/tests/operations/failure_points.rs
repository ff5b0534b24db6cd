use cmdx::prelude::*;
use cmdx::testing::failure_points;

#[task]
struct Part;

#[task]
impl Part {
    register!(
        middleware,
        cmdx::middleware::CircuitBreaker::default().threshold(1)
    );
    async fn work(&mut self) {}
}

#[task]
struct Whole;

#[task]
impl Whole {
    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        cx.on_undo(Part);
        cx.step_async(Part).await?;
        cx.join_async((Part,)).await.map(drop)
    }
}

#[test]
fn each_point_fails_once_and_the_loop_ends_with_a_clean_run() {
    let mut rounds = Vec::new();
    for point in failure_points() {
        let outcome = pollster::block_on(Whole.execute_in(point.arm(RunContext::new()))).unwrap();
        assert_eq!(outcome.code(), point.was_reached().then_some("injected"));
        assert!(outcome.unfinished().is_empty());
        rounds.push(point.to_string().replace("with a failure ", ""));
    }
    let expected = [
        "before the step Part (point 1)",
        "after the work of Part (point 2)",
        "after the step Part (point 3)",
        "before the step Part (point 4)",
        "after the work of Part (point 5)",
        "after the step Part (point 6)",
        "after the work of Whole (point 7)",
        "with no failure",
    ];
    assert_eq!(rounds, expected);
}

#[test]
#[should_panic = "point.arm"]
fn a_loop_that_injects_nothing_cannot_pass() {
    failure_points().for_each(drop);
}

#[test]
fn recovery_points_also_fail_each_attempt_and_each_undo() {
    #[task]
    struct Charge;

    #[task]
    impl Charge {
        register!(retry, on: [std::fmt::Error]);
        async fn work(&mut self, cx: &mut RunContext) {
            cx.on_undo(Part);
        }
    }

    let mut rounds = Vec::new();
    for point in cmdx::testing::recovery_points() {
        let outcome = pollster::block_on(Charge.execute_in(point.arm(RunContext::new()))).unwrap();
        assert_eq!(
            outcome.unfinished().len(),
            usize::from(point.failed_undo().is_some())
        );
        assert_eq!(
            point.was_attempt(),
            point.to_string().contains("in attempt")
        );
        rounds.push(format!(
            "{} after {} {point}",
            outcome.status(),
            outcome.retries()
        ));
    }
    let expected = [
        "success after 1 with a failure in attempt 1 of Charge (point 1)",
        "failed after 0 with a failure in attempt 1 of Charge (point 1), and the undo Part failing",
        "failed after 0 with a failure after the work of Charge (point 2)",
        "failed after 0 with a failure after the work of Charge (point 2), and the undo Part failing",
        "success after 0 with no failure",
    ];
    assert_eq!(rounds, expected);
}
