//! The checks on a task's fields, and the errors that they find.

pub(crate) mod checks;
pub(crate) mod errors;
pub(crate) mod field_probe;
