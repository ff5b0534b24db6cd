//! The checks on fields, and the errors that they find.

pub mod autoref;
pub(crate) mod checks;
#[cfg(all(feature = "regex", feature = "schemars"))]
mod dialect;
pub(crate) mod errors;
pub(crate) mod field_probe;
#[cfg(feature = "__json")]
pub(crate) mod misfit;
pub(crate) mod nested;
pub(crate) mod nested_probe;
pub(crate) mod path;
#[cfg(feature = "regex")]
pub(crate) mod pattern;
#[cfg(feature = "schemars")]
pub(crate) mod schema;
pub(crate) mod spelling;
pub(crate) mod transform;
pub(crate) mod violation;
