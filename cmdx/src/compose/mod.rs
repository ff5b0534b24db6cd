//! Building one operation from several tasks.

pub(crate) mod action;
mod batch;
mod concurrent;
mod join;
pub(crate) mod nested;

mod outlives;
pub mod step;
pub(crate) mod step_run;
mod stub;
pub mod testing;
mod threads;
pub(crate) mod tuples;
