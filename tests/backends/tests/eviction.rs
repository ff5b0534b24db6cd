//! Fills the process's rate limit counts, so it has a process of its own.

use std::time::Duration;

use cmdx::middleware::RateLimit;
use cmdx::prelude::*;

#[task]
struct Hit(u64, u64);

#[task]
impl Hit {
    register!(middleware, RateLimit, with: |task| RateLimit::new(1, Duration::from_secs(task.0)).key(task.1));
    fn work(&mut self) {}
}

fn admits(seconds: u64, key: u64) -> bool {
    Hit(seconds, key).execute().unwrap().is_success()
}

#[tokio::test(start_paused = true)]
async fn spent_keys_never_crowd_out_live_ones_however_old() {
    assert!((0..5000).all(|key| admits(86_400, key)));
    for wave in 0..5 {
        assert!((0..50_000).all(|key| admits(1, wave * 50_000 + key)));
        tokio::time::advance(Duration::from_secs(2)).await;
    }
    assert!(!(0..5000).any(|key| admits(86_400, key)));
}
