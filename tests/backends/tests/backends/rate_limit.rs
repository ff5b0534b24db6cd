use std::time::Duration;

use cmdx::middleware::RateLimit;
use cmdx::prelude::*;
use serde_json::json;

const MINUTE: Duration = Duration::from_secs(60);

/// A sync task under the limit that it holds.
#[task]
pub struct Limited(pub RateLimit);

#[task]
impl Limited {
    register!(middleware, RateLimit, with: |task| task.0.clone());
    fn work(&mut self) {}
}

#[task]
pub struct AsyncLimited(pub RateLimit);

#[task]
impl AsyncLimited {
    register!(middleware, RateLimit, with: |task| task.0.clone());
    async fn work(&mut self) {}
}

#[tokio::test(start_paused = true)]
async fn refuses_over_the_quota_until_it_refills() {
    let run = async || {
        AsyncLimited(RateLimit::new(2, MINUTE).scope("refill"))
            .execute()
            .await
            .unwrap()
    };
    assert!(run().await.is_success() && run().await.is_success());
    let refused = run().await;
    assert_eq!(refused.reason(), Some("Rate limit exceeded"));
    let expected = json!({ "code": "rate_limited", "limit": 2, "window": 60, "retry_after": 30 });
    assert_eq!(refused.metadata(), expected.as_object().unwrap());
    tokio::time::advance(Duration::from_secs(30)).await;
    assert!(run().await.is_success() && run().await.is_failed());
}

#[tokio::test(start_paused = true)]
async fn the_default_is_a_hundred_for_each_task() {
    let admitted = (0..150).filter(|_| {
        Limited(RateLimit::default())
            .execute()
            .unwrap()
            .is_success()
    });
    assert_eq!(admitted.count(), 100);
    assert!(
        AsyncLimited(RateLimit::default())
            .execute()
            .await
            .unwrap()
            .is_success()
    );
}

#[test]
fn threads_share_a_count_and_keys_do_not() {
    let admits = |key| {
        let limit = RateLimit::new(10, MINUTE * 600).scope("threads").key(key);
        (0..20)
            .filter(|_| Limited(limit.clone()).execute().unwrap().is_success())
            .count()
    };
    let threads = ["a", "a", "a", "b"].map(|key| std::thread::spawn(move || admits(key)));
    let [first, second, third, other] = threads.map(|thread| thread.join().unwrap());
    assert_eq!((first + second + third, other), (10, 10));
}

#[test]
fn a_setting_that_cannot_work_is_named() {
    for (limit, window, name) in [
        (0, MINUTE, "limit"),
        (1, Duration::ZERO, "window"),
        (1, Duration::MAX, "window"),
    ] {
        let error = Limited(RateLimit::new(limit, window))
            .execute()
            .unwrap_err()
            .to_string();
        assert!(
            error.contains(&format!("`RateLimit` raised: its {name} must be")),
            "{error}"
        );
    }
}

#[test]
fn tasks_that_inherit_one_limit_count_apart() {
    struct Base;

    #[stack]
    impl Base {
        register!(middleware, RateLimit::new(1, MINUTE * 600));
    }

    macro_rules! two_runs {
        ($name:ident) => {{
            #[task]
            struct $name;

            #[task(extends = Base)]
            impl $name {
                fn work(&mut self) {}
            }

            [$name, $name].map(|task| task.execute().unwrap().is_success())
        }};
    }

    assert_eq!([two_runs!(First), two_runs!(Second)], [[true, false]; 2]);
}
