//! An order service. [`operation`] has it on cmdx, and [`plain`] the same with no cmdx.

mod db;
pub mod error;
pub mod fakes;
pub mod http;
pub mod operation;
pub mod plain;
pub mod services;
