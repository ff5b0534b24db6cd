//! Async tasks as tower services, and correlation ids from HTTP. Needs the `tower` feature.

mod correlation;
mod service;

pub use correlation::{CorrelationFuture, CorrelationLayer, CorrelationService};
pub use service::TaskService;
