//! One file for each database library.

#[cfg(feature = "postgres")]
mod postgres;
#[cfg(feature = "rusqlite")]
pub(crate) mod rusqlite;
#[cfg(feature = "sqlite")]
mod sqlite;
