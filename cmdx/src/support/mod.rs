//! Small parts that know nothing of tasks.

pub(crate) mod canonical;
pub(crate) mod clock;
pub(crate) mod spare;
