//! Small parts that know nothing of tasks.

pub(crate) mod ambient;
pub(crate) mod backoff;
pub(crate) mod canonical;
pub(crate) mod clock;
pub(crate) mod cold_option;
pub(crate) mod executor;
pub(crate) mod log;
pub(crate) mod mermaid;
pub(crate) mod one_line;
pub(crate) mod pool;
pub(crate) mod waiting;
