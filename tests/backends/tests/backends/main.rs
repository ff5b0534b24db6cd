//! The built-in middleware and the adapters, on their real back ends.

mod breaker;
mod breaker_counts;
mod bulkhead;
mod cache;
mod cache_commit;
mod correlate;
mod databases;
mod error_tracking;
mod faults;
mod flags;
mod forms;
mod http;
mod idempotent;
mod in_redis;
mod money;
mod observe;
mod outbox;
mod pacing;
mod problems;
mod queue;
mod rate_limit;
mod redis_trouble;
mod savepoints;
mod shared_queue;
mod signals;
mod sync_transaction;
mod timeout;
mod together;
mod transaction;

use std::process::Child;

/// A process that ends with the test.
struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn service_url(variable: &str) -> String {
    std::env::var(variable).unwrap_or_else(|_| panic!("set {variable}, or use .ci/run"))
}
