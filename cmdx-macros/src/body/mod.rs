//! Reading and rewriting a user's function.

pub mod also_sync;
pub mod fuse;
pub mod parameters;
pub mod run_twice;
pub mod signature;
mod statics;
