#![doc = include_str!("../README.md")]

mod envelope;
mod jobs;
mod queue;
mod running;
mod setup;
mod worker;

pub use jobs::Jobs;
pub use riverqueue;

/// River's queue for durable undos.
pub const UNDO_QUEUE: &str = "cmdx_undo";
