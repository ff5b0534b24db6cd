//! Building one operation from several tasks.

pub(crate) mod action;
mod nested;
pub(crate) mod step;
