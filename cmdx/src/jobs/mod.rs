#![doc = include_str!("../reference/jobs.md")]

#[cfg(feature = "jobs")]
mod durable;
#[cfg(feature = "jobs")]
mod engine;
pub(crate) mod envelope;
#[cfg(feature = "jobs")]
mod lookup;
pub(crate) mod pace;
#[cfg(feature = "__queue")]
mod queue;
pub(crate) mod run;
#[cfg(feature = "jobs")]
mod schedule;
pub(crate) mod storable;

#[cfg(feature = "jobs")]
pub(crate) use durable::cancel_undos;
#[cfg(feature = "jobs")]
pub use engine::{End, Engine, Fence, NewJob, Queue, QueueResult, Side, StoredJob, Tasks};
#[cfg(feature = "__queue")]
pub use queue::{Counts, Jobs, Stuck};
#[cfg(feature = "jobs")]
pub use schedule::Schedule;
