//! Modules that only gather names from the others.

pub mod prelude;
pub mod private;
