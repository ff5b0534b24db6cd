//! One run counts once, however many of its layers share a limit.

use std::time::Duration;

use cmdx::middleware::{CircuitBreaker, ConcurrencyLimit, Correlate, Lock, RateLimit};
use cmdx::prelude::*;
use cmdx_tests::drop_after;
use futures_util::future::join_all;
use redis::TypedCommands;

use crate::in_redis::shared_server;

const HOUR: Duration = Duration::from_secs(3600);

#[task]
struct Twice([RateLimit; 2]);

#[task]
impl Twice {
    register!(middleware, RateLimit, with: |task| task.0[0].clone());
    register!(middleware, RateLimit, with: |task| task.0[1].clone());
    fn work(&mut self) {}
}

fn admitted(limits: [RateLimit; 2], cx: impl Fn() -> RunContext) -> usize {
    (0..10)
        .filter(|_| Twice(limits.clone()).execute_in(cx()).unwrap().is_success())
        .count()
}

#[test]
fn a_rate_limit_counts_a_run_once_in_process() {
    let limit = |number, scope| RateLimit::new(number, HOUR).scope(scope);
    assert_eq!(
        admitted([limit(4, "same"), limit(4, "same")], RunContext::new),
        4
    );
    assert_eq!(
        admitted(
            [limit(8, "stricter"), limit(3, "stricter")],
            RunContext::new
        ),
        3
    );
}

#[test]
#[ignore = "needs Redis at CMDX_REDIS_URL"]
fn a_rate_limit_counts_a_run_once_in_the_contexts_redis_under_a_short_name() {
    let (store, mut redis, scope) = shared_server();
    let (limit, cx) = (RateLimit::new(4, HOUR).scope(&scope), || {
        RunContext::new().with(store.clone())
    });
    assert_eq!(
        admitted([limit.clone().in_process(), limit.clone().in_process()], cx),
        4
    );
    assert_eq!(
        admitted([limit.clone(), limit.clone().redis(shared_server().0)], cx),
        4
    );
    for end in ["a", "b"] {
        let long = limit.clone().key("x".repeat(100_000) + end);
        assert_eq!(admitted([long.clone(), long], cx), 4);
    }
    assert_eq!(redis.keys(format!("*{scope}*")).unwrap().len(), 1);
}

#[task]
struct Export([ConcurrencyLimit; 2]);

#[task]
impl Export {
    register!(middleware, ConcurrencyLimit, with: |task| task.0[0].clone());
    register!(middleware, ConcurrencyLimit, with: |task| task.0[1].clone());
    async fn work(&mut self) {
        tokio::time::sleep(Duration::from_secs(1)).await
    }
}

#[tokio::test(start_paused = true)]
async fn a_run_takes_one_place_and_each_layer_applies_its_own_number() {
    let export = |outer, inner, wait| {
        Export([outer, inner].map(|number| ConcurrencyLimit::new(number).wait(wait))).execute()
    };
    let twelve = async |outer, inner, wait| {
        let start = tokio::time::Instant::now();
        let ends = join_all((0..12).map(|_| export(outer, inner, wait))).await;
        (
            ends.iter()
                .flatten()
                .filter(|outcome| outcome.is_success())
                .count(),
            start.elapsed().as_secs(),
        )
    };
    assert_eq!(twelve(50, 1, Duration::ZERO).await, (1, 1));
    assert_eq!(twelve(50, 10, Duration::ZERO).await, (10, 1));
    assert_eq!(twelve(3, 50, Duration::ZERO).await, (3, 1));
    assert!(drop_after(1, twelve(50, 2, HOUR)).await.is_none());
    assert_eq!(twelve(50, 2, HOUR).await, (12, 6));
    assert_eq!(twelve(5, 3, HOUR).await, (12, 4));
}

#[test]
fn limits_work_from_the_destructor_of_a_thread_local() {
    #[task]
    struct Flush;

    #[task]
    impl Flush {
        register!(middleware, ConcurrencyLimit::new(4));
        register!(middleware, RateLimit);
        register!(middleware, Lock, with: |_| Lock::key("flush"));
        register!(middleware, CircuitBreaker);
        register!(middleware, Correlate);
        fn work(&mut self) {}
    }

    struct Buffer(std::sync::mpsc::Sender<bool>);

    impl Drop for Buffer {
        fn drop(&mut self) {
            self.0.send(Flush.execute().unwrap().is_success()).unwrap();
        }
    }

    thread_local!(static BUFFER: std::cell::OnceCell<Buffer> = const { std::cell::OnceCell::new() });
    let (sender, flushed) = std::sync::mpsc::channel();
    std::thread::spawn(|| {
        BUFFER.with(|buffer| _ = buffer.set(Buffer(sender)));
        assert!(Flush.execute().is_ok());
    });
    assert_eq!(flushed.recv(), Ok(true));
}
