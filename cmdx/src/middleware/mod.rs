//! Production middleware. Each serves sync and async tasks, unless its back end is only sync or
//! only async.
//!
//! | Middleware | Does | Feature |
//! |---|---|---|
//! | [`Timeout`] | fails a run that takes too long | |
//! | [`Correlate`] | gives a run its correlation id | |
//! | [`Timing`] | puts the duration in the metadata | |
//! | [`Validate`] | refuses invalid input before the layers inside it | |
//! | [`CircuitBreaker`] | fails fast while a dependency is down | |
//! | [`ConcurrencyLimit`] | fails runs over a number at once | |
//! | [`Lock`] | lets one run at a time hold a key | `postgres` across processes |
//! | [`FeatureFlag`] | skips a run whose flag is off | `open-feature` for that provider |
//! | `Trace` | opens a `tracing` span | `tracing` |
//! | `Metrics` | counts and times runs | `metrics` |
//! | `Transaction` | commits unless the run fails | `sqlite`, `postgres` or `rusqlite` |
//! | `Saga` | does that with no connection held while the run waits | `sqlite` or `postgres` |
//! | `Idempotent` | gives a repeated request its first answer | as for `Transaction` |
//! | `ErrorTracking` | reports errors to Sentry | `sentry` |
//! | `RateLimit` | fails runs over a quota | `rate-limit`, or `redis` |
//! | `Cache` | reuses the result of an earlier success | `cache`, or `redis` |
//!
//! Pools and clients come from the constructor, or else from the context's typed values. A
//! missing one raises [`MissingValue`](crate::MissingValue), and a setting such as a zero window
//! raises [`InvalidSetting`]. They must come from the releases that cmdx uses: sqlx 0.9, rusqlite
//! 0.37 to 0.44, redis 1.2, sentry 0.49, metrics 0.25 and open-feature 0.3.

mod bulkhead;
#[cfg(feature = "cache")]
mod cache;
mod circuit_breaker;
mod concurrency_limit;
mod correlate;
#[cfg(feature = "sentry")]
mod error_tracking;
mod feature_flag;
#[cfg(feature = "__db")]
mod idempotent;
mod internals;
mod lock;
#[cfg(feature = "metrics")]
mod metrics;
mod named;
#[cfg(any(feature = "metrics", feature = "tracing"))]
mod outcome_labels;
#[cfg(feature = "rate-limit")]
mod rate_limit;
#[cfg(feature = "redis")]
mod redis_store;
#[cfg(feature = "__sqlx")]
mod saga;
#[cfg(feature = "__saved")]
mod saved;
mod setting;
mod timeout;
mod timing;
#[cfg(feature = "tracing")]
mod trace;
#[cfg(feature = "__db")]
mod transaction;
mod validate;

#[cfg(feature = "rusqlite")]
pub use crate::db::drivers::rusqlite::SharedConnection;
pub use crate::support::ambient::{Correlated, Correlator};
#[cfg(feature = "cache")]
pub use cache::Cache;
pub use circuit_breaker::{CircuitBreaker, CircuitState};
pub use concurrency_limit::ConcurrencyLimit;
pub use correlate::Correlate;
#[cfg(feature = "sentry")]
pub use error_tracking::ErrorTracking;
pub use feature_flag::{FeatureFlag, FlagProvider, Flags, MemoryFlags};
#[cfg(feature = "__db")]
pub use idempotent::Idempotent;
pub use lock::Lock;
#[cfg(feature = "metrics")]
pub use metrics::Metrics;
#[cfg(feature = "rate-limit")]
pub use rate_limit::RateLimit;
#[cfg(feature = "redis")]
pub use redis_store::RedisStore;
#[cfg(feature = "__sqlx")]
pub use saga::Saga;
pub use setting::InvalidSetting;
pub use timeout::Timeout;
pub use timing::Timing;
#[cfg(feature = "tracing")]
pub use trace::Trace;
pub use validate::Validate;
#[cfg(feature = "__db")]
pub use {crate::db::driver::Isolation, transaction::Transaction};
