use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use cmdx::middleware::{ConcurrencyLimit, FeatureFlag, FlagProvider};
use cmdx::prelude::*;
use cmdx_tests::drop_after;
use futures_util::future::join_all;

#[task]
struct Hold(ConcurrencyLimit, bool);

#[task]
impl Hold {
    register!(middleware, ConcurrencyLimit, with: |task| task.0.clone());

    async fn work(&mut self) {
        tokio::time::sleep(Duration::from_secs(10)).await;
        if self.1 {
            std::panic::resume_unwind(Box::new("boom"));
        }
    }
}

async fn admitted(limit: &ConcurrencyLimit, runs: usize) -> usize {
    let ends = join_all((0..runs).map(|_| Hold(limit.clone(), false).execute())).await;
    runs - ends
        .iter()
        .flatten()
        .filter(|outcome| outcome.code() == Some("overloaded"))
        .count()
}

#[tokio::test(start_paused = true)]
async fn runs_over_the_limit_fail_at_once_or_after_their_wait() {
    assert_eq!(
        admitted(&ConcurrencyLimit::new(2).name("at once"), 9).await,
        2
    );
    assert_eq!(
        admitted(
            &ConcurrencyLimit::new(2)
                .name("waits")
                .wait(Duration::from_secs(25)),
            9
        )
        .await,
        6
    );
}

#[tokio::test(start_paused = true)]
async fn a_panic_or_a_drop_frees_the_place() {
    let limit = ConcurrencyLimit::new(1).name("freed");
    assert!(
        tokio::spawn(Hold(limit.clone(), true).execute())
            .await
            .is_err()
    );
    assert!(
        drop_after(1, Hold(limit.clone(), false).execute())
            .await
            .is_none()
    );
    assert_eq!(admitted(&limit, 2).await, 1);
}

#[test]
fn threads_take_turns_and_share_the_count_by_name() {
    static INSIDE: AtomicUsize = AtomicUsize::new(0);

    #[task]
    struct Turn<const N: u8>;

    #[task]
    impl<const N: u8> Turn<N> {
        register!(
            middleware,
            ConcurrencyLimit::new(1)
                .name("turns")
                .wait(Duration::from_secs(600))
        );
        fn work(&mut self) -> Flow<usize> {
            let others = INSIDE.fetch_add(1, SeqCst);
            std::thread::sleep(Duration::from_millis(5));
            INSIDE.fetch_sub(1, SeqCst);
            Ok(others)
        }
    }

    assert_eq!(
        RunContext::new()
            .join((Turn::<0>, Turn::<1>, Turn::<2>))
            .unwrap(),
        (0, 0, 0)
    );
}

#[test]
fn a_flag_falls_back_while_its_provider_fails() {
    struct Down;

    impl FlagProvider for Down {
        fn is_enabled(
            &self,
            _: &str,
            _: Option<&str>,
        ) -> Result<bool, Box<dyn std::error::Error + Send + Sync>> {
            Err("down".into())
        }
    }

    #[task]
    struct Flagged(bool);

    #[task]
    impl Flagged {
        register!(middleware, FeatureFlag, with: |task| FeatureFlag::new("beta").provider(Down).fallback(task.0));
        fn work(&mut self) {}
    }

    for is_on in [true, false] {
        let outcome = Flagged(is_on).execute().unwrap();
        assert_eq!(
            (outcome.is_success(), &outcome.metadata()["flag_error"]),
            (is_on, &"down".into())
        );
    }
}
