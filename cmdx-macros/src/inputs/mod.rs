//! The checks on a struct's fields.

pub mod checks;
pub mod fields;
pub mod serde;
