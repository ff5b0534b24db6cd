//! Joins cmdx to other crates, each behind its feature.

#[cfg(feature = "apalis")]
pub mod apalis;
#[cfg(feature = "garde")]
mod garde;

#[cfg(feature = "tower")]
pub mod tower;
#[cfg(feature = "validator")]
mod validator;
#[cfg(feature = "axum")]
pub mod web;
