//! What the databases that sqlx serves have in common.

pub(crate) mod close_on_drop;
pub(crate) mod database;
pub(crate) mod own;
pub(crate) mod patience;
pub(crate) mod pool;
pub(super) mod transaction;
pub(crate) mod writer_queue;
