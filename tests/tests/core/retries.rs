//! Which errors are retried, and after how long.

use std::time::Duration;

use anyhow::Context;
use cmdx::prelude::*;
use cmdx_tests::{Flaky, Wrapped, mark, trace};
use tokio::time::Instant;

const MS: Duration = Duration::from_millis(1);

/// The waits between attempts, in milliseconds on tokio's paused clock.
macro_rules! waits {
    ($($options:tt)*) => {{
        #[task]
        struct Failing(Vec<Instant>);

        #[task]
        impl Failing {
            register!(retry, $($options)*);
            async fn work(&mut self) -> Flow {
                self.0.push(Instant::now());
                Err(Flaky.into())
            }
        }

        let outcome = Failing(Vec::new()).execute().await.unwrap();
        let waits: Vec<_> = outcome.task().0.windows(2).map(|pair| (pair[1] - pair[0]).as_millis()).collect();
        assert_eq!(outcome.retries() as usize, waits.len());
        waits
    }};
}

#[tokio::test(start_paused = true)]
async fn each_backoff_has_its_series() {
    assert_eq!(waits!(), [500, 500, 500]);
    assert_eq!(
        waits!(delay: 10 * MS, backoff: Backoff::Linear),
        [10, 20, 30]
    );
    assert_eq!(
        waits!(limit: 5, delay: MS, max_delay: 10 * MS, backoff: Backoff::Exponential),
        [1, 2, 4, 8, 10]
    );
    assert_eq!(
        waits!(limit: 6, delay: MS, backoff: Backoff::Fibonacci),
        [1, 1, 2, 3, 5, 8]
    );
    assert_eq!(
        waits!(max_delay: 8 * MS, backoff: |attempt| attempt * attempt * MS),
        [1, 4, 8]
    );
    assert_eq!(waits!(limit: 0), [0; 0]);
}

#[tokio::test(start_paused = true)]
async fn jitter_varies_within_its_bounds() {
    let full =
        waits!(limit: 200, delay: 100 * MS, max_delay: 800 * MS, backoff: Backoff::FullJitter);
    assert!(
        full.iter()
            .zip(0..)
            .all(|(&wait, n)| wait <= 100 << n.min(3))
    );
    assert!(full[3..].iter().any(|&wait| wait < 400) && full.iter().any(|&wait| wait > 400));

    let walk = waits!(limit: 200, delay: 100 * MS, max_delay: 800 * MS, backoff: Backoff::DecorrelatedJitter);
    assert!(
        walk.windows(2)
            .all(|pair| (100..=(pair[0] * 3).min(800)).contains(&pair[1]))
    );
    assert!(walk.iter().any(|&wait| wait > 300) && walk.iter().any(|&wait| wait < 300));
}

#[tokio::test(start_paused = true)]
async fn a_thousand_growing_delays_never_overflow() {
    assert!(waits!(limit: 1_000, backoff: Backoff::Exponential).is_sorted());
    assert_eq!(
        waits!(limit: 1_000, backoff: Backoff::Fibonacci, max_delay: 900 * MS)[999],
        900
    );
    assert_eq!(
        waits!(limit: 3, delay: Duration::MAX, backoff: Backoff::DecorrelatedJitter).len(),
        3
    );
}

#[test]
fn async_delays_work_with_no_runtime() {
    assert!(
        pollster::block_on(async { waits!(limit: 2, delay: 5 * MS) })
            .iter()
            .all(|&wait| wait >= 5)
    );
}

#[task]
struct Picky(fn() -> Flow);

#[task]
impl Picky {
    register!(retry, limit: 1, delay: Duration::ZERO);
    register!(retry, on: [Flaky, std::fmt::Error], limit: 2, delay: Duration::ZERO);
    register!(retry, limit: 0, if: |_, error| error.to_string() == "fatal");
    register!(retry, on: Wrapped, limit: 9, unless: Self::always);

    fn work(&mut self) -> Flow {
        (self.0)()
    }

    fn always(&self) -> bool {
        true
    }
}

#[test]
fn the_latest_policy_that_matches_decides() {
    let retries = |work| Picky(work).execute().unwrap().retries();
    assert_eq!(retries(|| Err("other")?), 1);
    assert_eq!(retries(|| Err(Flaky)?), 2);
    assert_eq!(retries(|| Err("fatal")?), 0);
    assert_eq!(retries(|| fail!("a halt", cause: Flaky)), 0);
}

#[test]
fn on_matches_through_sources_anyhow_boxes_and_io_errors() {
    let errors: [fn() -> Flow; 6] = [
        || Err(Wrapped(Flaky))?,
        || Err(anyhow::Error::new(Flaky))?,
        || Err(Wrapped(Flaky)).context("one").context("two")?,
        || None.context(Flaky)?,
        || Err(Box::<dyn std::error::Error + Send + Sync>::from(Flaky))?,
        || Err(std::io::Error::other(Flaky))?,
    ];
    for work in errors {
        assert_eq!(Picky(work).execute().unwrap().retries(), 2);
    }
}

#[test]
fn a_retry_wraps_work_alone_and_deregister_clears_it() {
    struct Base;

    #[stack]
    impl Base {
        register!(retry, limit: 2, delay: MS);
        register!(before_validation, || mark("before"));
    }

    macro_rules! failing {
        ($($statement:tt)*) => {{
            #[task]
            struct Failing;

            #[task(extends = Base)]
            impl Failing {
                $($statement)*
                fn work(&mut self) -> Flow {
                    mark("work");
                    Err(Flaky.into())
                }
            }

            assert!(Failing.execute().unwrap().is_failed());
            trace()
        }};
    }

    assert_eq!(failing!(), "before work work work");
    assert_eq!(failing!(deregister!(retry);), "before work");
}
