#![doc = include_str!("reference/crate.md")]
#![doc = include_str!("reference/endings.md")]
#![doc = include_str!("reference/rules.md")]
#![cfg_attr(docsrs, feature(doc_cfg))]
// The core knows no feature, so parts of it are unused unless these are all on.
#![cfg_attr(
    not(all(
        feature = "apalis-postgres",
        feature = "apalis-sqlite",
        feature = "cache",
        feature = "catalog",
        feature = "rusqlite",
        feature = "sentry"
    )),
    allow(dead_code)
)]

// Lets the built-in middleware use the same macros as everyone else.
extern crate self as cmdx;

mod actions;
mod adapters;
#[cfg(feature = "catalog")]
pub mod catalog;
mod chain;
mod compose;
mod context;
#[cfg(feature = "__db")]
mod db;
mod ending;
mod exports;
mod inputs;
#[cfg(feature = "jobs")]
pub mod jobs;
#[cfg(all(feature = "apalis", not(feature = "jobs")))]
mod jobs;
pub mod middleware;
mod run;
mod stack;
mod support;

#[cfg(feature = "apalis")]
pub use adapters::apalis;

#[cfg(feature = "tower")]
pub use adapters::tower;
#[cfg(feature = "axum")]
pub use adapters::web;
pub use compose::{step, testing};
pub use exports::prelude;
#[doc(hidden)]
pub use exports::private as __private;

#[doc = include_str!("reference/callback.md")]
pub use cmdx_macros::callback;
#[doc = include_str!("reference/deregister.md")]
pub use cmdx_macros::deregister;
#[doc = include_str!("reference/inputs.md")]
pub use cmdx_macros::inputs;
#[doc = include_str!("reference/middleware.md")]
pub use cmdx_macros::middleware;
#[doc = include_str!("reference/register.md")]
pub use cmdx_macros::register;
#[doc = include_str!("reference/stack.md")]
pub use cmdx_macros::stack;
#[doc = include_str!("reference/task.md")]
pub use cmdx_macros::task;

#[cfg(feature = "catalog")]
pub use catalog::Catalog;
pub use chain::gate::Gate;
pub use chain::next::{AsyncNext, Next};
pub use compose::action::Action;
pub use compose::step_run::Step;
pub use context::RunContext;
pub use context::actions::registry::drain;
pub use context::child_run::MAX_DEPTH;
pub use context::values::MissingValue;
pub use ending::error::{Error, ErrorKind};
pub use ending::flow::{Flow, Halt};
pub use ending::outcome::Outcome;
pub use ending::report::Report;
pub use ending::report::history::Unfinished;
pub use ending::status::{State, Status};
pub use ending::timed_out::TimedOut;
pub use ending::value::Returns;
pub use ending::verdict::Verdict;
pub use inputs::errors::Errors;
pub use inputs::violation::Violation;
pub use run::retry::Backoff;
pub use run::serialize_value::SerializeValue;
pub use run::task::{AsyncTask, SyncTask, Task};
pub use run::task_data::TaskData;
pub use run::telemetry::{Event, Subscriber};
pub use stack::explain::{Explanation, Registration};
pub use stack::{Bare, MAX_ENTRIES};
pub use support::clock::now;
#[cfg(feature = "tokio")]
pub use support::executor::run_actions_on;
