//! Open transactions, their savepoints and reruns, and the one way to run SQL.
//!
//! A database library joins by implementing the traits of [`driver`] in one file of [`drivers`].

pub(crate) mod driver;
pub(crate) mod drivers;
pub(crate) mod guard;
mod handover;
mod health;
mod late_begin;
pub(crate) mod open;
pub(crate) mod operation;
#[cfg(feature = "__sqlx")]
pub(crate) mod pooled;
pub(crate) mod request;
pub(crate) mod rerun;
pub(crate) mod saga;
mod savepoints;
pub(crate) mod sql;
pub(crate) mod state;
mod writes;
