#![doc = include_str!("../reference/jobs.md")]

pub(crate) mod end;
pub(crate) mod pace;
#[cfg(any(feature = "apalis-sqlite", feature = "apalis-postgres"))]
mod queue;
pub(crate) mod storable;

#[cfg(any(feature = "apalis-sqlite", feature = "apalis-postgres"))]
pub use queue::{Jobs, Schedule, Stuck};
