#![doc = include_str!("../reference/jobs.md")]

pub(crate) mod envelope;
pub(crate) mod pace;
#[cfg(feature = "__queue")]
mod queue;
pub(crate) mod run;
pub(crate) mod storable;

#[cfg(feature = "__queue")]
pub(crate) use queue::durable::cancel_undos;
#[cfg(feature = "__queue")]
pub use queue::{Jobs, Schedule, Stuck};
