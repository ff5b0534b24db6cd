//! A run's undo and commit actions. The [`Ledger`](crate::actions::Ledger) decides which are due, and
//! the [`runner`] runs those.

pub(crate) mod action;
mod action_context;
pub(crate) mod background;
mod register;
pub(crate) mod registry;
pub(super) mod runner;
pub(super) mod running;
pub(crate) mod state;
mod unfinished;
