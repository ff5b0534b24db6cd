//! The built-in middleware and the adapters, on their real back ends.

mod all_built_ins;
mod all_or_nothing;
mod audience;
mod breaker;
mod breaker_counts;
mod cache;
mod cache_answers;
mod cache_commit;
mod cache_races;
mod catalog;
mod command_line;
mod concurrency_limit;
mod connections;
mod correlate;
mod databases;
mod durable_undo;
mod engines;
mod enqueue;
mod error_tracking;
mod failed_runs;
mod failure_model;
mod fence;
mod field_names;
mod flags;
mod guarantees;
mod http;
mod http_problems;
mod idempotent;
mod idempotent_keys;
mod in_redis;
mod job_names;
mod job_reads;
mod job_retries;
mod job_setup;
mod job_turns;
mod jobs;
mod kills;
mod lock;
mod lock_rivals;
mod misfits;
mod patterns;
mod pgbouncer;
mod postgres_transactions;
mod queue;
mod quotas;
mod random_faults;
mod rate_limit;
mod redis_server;
mod redis_trouble;
mod relay;
mod released;
mod replays;
mod reporting;
mod river;
mod river_shop;
mod round_trips;
mod saga;
mod saga_keys;
mod savepoints;
mod schemas;
mod shared_queue;
mod shop;
mod sqlite_transactions;
mod sync_transaction;
mod tidy_inputs;
mod timeout;
mod trace_and_metrics;
mod transaction;
mod undo_and_keys;
mod undo_and_layers;
mod undo_and_transactions;
mod undo_model;
mod upgrade;
mod web;
mod workers;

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
