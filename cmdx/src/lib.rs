#![doc = include_str!("reference/crate.md")]
#![cfg_attr(docsrs, feature(doc_cfg))]

// Lets the built-in middleware use the same macros as everyone else.
extern crate self as cmdx;

#[cfg(feature = "apalis")]
pub mod apalis;
mod cause;
mod chain;
mod clock;
mod context;
mod error;
mod errors;
mod flow;
mod lifecycle;
pub mod middleware;
mod outcome;
pub mod prelude;
mod report;
mod spare;
mod stack;
mod status;
mod task;
mod telemetry;
#[cfg(feature = "tower")]
pub mod tower;

#[doc(hidden)]
#[path = "private.rs"]
pub mod __private;

#[doc = include_str!("reference/callback.md")]
pub use cmdx_macros::callback;
#[doc = include_str!("reference/deregister.md")]
pub use cmdx_macros::deregister;
#[doc = include_str!("reference/middleware.md")]
pub use cmdx_macros::middleware;
#[doc = include_str!("reference/register.md")]
pub use cmdx_macros::register;
#[doc = include_str!("reference/stack.md")]
pub use cmdx_macros::stack;
#[doc = include_str!("reference/task.md")]
pub use cmdx_macros::task;

pub use chain::gate::Gate;
pub use chain::next::{AsyncNext, Next};
pub use clock::now;
pub use context::RunContext;
pub use context::deadline::TimedOut;
pub use context::values::MissingValue;
pub use error::{Error, ErrorKind};
pub use errors::Errors;
pub use flow::{Flow, Halt};
pub use lifecycle::retry::Backoff;
pub use outcome::Outcome;
pub use report::Report;
pub use stack::explain::{Explanation, Registration};
pub use stack::{Bare, MAX_ENTRIES};
pub use status::{State, Status};
pub use task::data::TaskData;
pub use task::{AsyncTask, SyncTask, Task};
pub use telemetry::{Event, Subscriber};
