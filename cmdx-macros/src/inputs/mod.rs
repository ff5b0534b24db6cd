//! The checks on a struct's fields, which `#[task]` and `#[inputs]` share.

pub mod checks;
pub mod fields;
pub mod item;
pub mod schema;
pub mod serde;
pub mod transform;
