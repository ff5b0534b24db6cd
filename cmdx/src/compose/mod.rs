//! Building one operation from several tasks.

pub(crate) mod action;
mod batch;
mod concurrent;
mod join;
pub(crate) mod nested;

mod outlives;
pub(crate) mod step;
pub mod testing;
mod threads;
pub(crate) mod tuples;
