//! How a run ends: the ways to leave it, and the records that it leaves.

pub(crate) mod cause;
pub(crate) mod error;
pub(crate) mod flow;
pub(crate) mod outcome;
pub(crate) mod problem;
pub(crate) mod report;
pub(crate) mod status;
pub(crate) mod timed_out;
pub(crate) mod value;
pub(crate) mod verdict;
pub(crate) mod work_result;
