//! One whole run: the task traits, the driver, callbacks, retries, `rollback` and telemetry.

pub(crate) mod at_work;
pub(crate) mod callbacks;
pub(crate) mod dependency;
mod deprecation;
pub(crate) mod driver;
pub(crate) mod fields;
pub(crate) mod lifecycle;
pub(crate) mod method_probe;
mod observation;
pub(crate) mod owner;
pub(crate) mod policies;
pub(crate) mod retry;
mod retrying;
pub(crate) mod rollback;
pub(crate) mod round_trip;
pub(crate) mod serialize_value;
pub(crate) mod task;
pub(crate) mod task_data;
pub(crate) mod telemetry;
