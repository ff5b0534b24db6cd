//! One whole run: its callbacks, checks, retries, rollback and telemetry.

pub(crate) mod at_work;
pub(crate) mod callbacks;
pub(crate) mod drive;
mod observed;
mod order;
pub(crate) mod policies;
pub(crate) mod retry;
mod retrying;
pub(crate) mod telemetry;
