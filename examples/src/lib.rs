//! The payments application, which the `payments` and `payments_api` examples share.

pub mod charge;
pub mod gateway;
pub mod services;

use cmdx::middleware::{CircuitBreaker, Correlate, ErrorTracking, Timeout, Trace, Transaction};
use cmdx::prelude::*;

/// Wraps every task of this crate.
pub struct App;

#[stack(global)]
impl App {
    register!(middleware, Correlate);
    register!(middleware, Trace);
    register!(middleware, ErrorTracking);
}

/// The base of every task that moves money.
pub struct Billing;

#[stack]
impl Billing {
    register!(middleware, Transaction);
    register!(middleware, const { Timeout::secs(15) });
    register!(middleware, CircuitBreaker::new("stripe"));
    register!(
        retry,
        on: [gateway::ConnectionError],
        delay: std::time::Duration::from_millis(10),
        backoff: Backoff::Exponential,
    );
}
