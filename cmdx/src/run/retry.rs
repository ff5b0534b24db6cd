//! How often to retry, and how long to wait.
//!
//! Each delay is computed from the attempt's number, in whole nanoseconds, since the policy can
//! change between attempts. Backoff crates offer iterators, and no linear or decorrelated series.

use std::time::Duration;

use crate::support::backoff::doubled;

/// How the delay grows, for `register!(retry, backoff: …)`. With `delay: d`, retry `n` (from 1)
/// waits as below, and never longer than `max_delay`.
///
/// ```
/// use std::time::Duration;
/// use cmdx::prelude::*;
///
/// #[task]
/// struct Flaky(u32);
///
/// #[task]
/// impl Flaky {
///     register!(retry, delay: Duration::from_millis(1), backoff: Backoff::Exponential);
///
///     fn work(&mut self) -> Flow {
///         self.0 += 1;
///         if self.0 < 3 { Err("try again")? } else { Ok(()) }
///     }
/// }
///
/// assert_eq!(Flaky(0).execute()?.retries(), 2);
/// # Ok::<(), cmdx::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Backoff {
    /// `d`.
    #[default]
    Constant,
    /// `d × n`.
    Linear,
    /// `d × 2ⁿ⁻¹`.
    Exponential,
    /// `d` times 1, 1, 2, 3, 5 and so on.
    Fibonacci,
    /// A random time up to the exponential delay.
    FullJitter,
    /// A random time from `d` to three times the last delay.
    DecorrelatedJitter,
}

#[derive(Clone, Copy, Debug)]
enum Series {
    Named(Backoff),
    Custom(fn(u32) -> Duration),
}

/// The settings of one `register!(retry)`.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Retry {
    limit: u32,
    delay: Duration,
    max_delay: Duration,
    series: Series,
    /// The delay that `retry_after:` gave, which replaces the one from the series.
    named_delay: Option<Duration>,
    /// The place of its policy among the task's, by which its retries are counted.
    pub(super) policy: usize,
}

impl Retry {
    /// Three retries, 500 ms apart.
    pub const DEFAULT: Self = Self {
        limit: 3,
        delay: Duration::from_millis(500),
        max_delay: Duration::MAX,
        series: Series::Named(Backoff::Constant),
        named_delay: None,
        policy: 0,
    };

    /// `limit:`.
    pub const fn limit(self, limit: u32) -> Self {
        Self { limit, ..self }
    }

    /// `delay:`.
    pub const fn delay(self, delay: Duration) -> Self {
        Self { delay, ..self }
    }

    /// `max_delay:`.
    pub const fn max_delay(self, max_delay: Duration) -> Self {
        Self { max_delay, ..self }
    }

    /// `backoff:` with a [`Backoff`].
    pub const fn backoff(self, backoff: Backoff) -> Self {
        let series = Series::Named(backoff);
        Self { series, ..self }
    }

    /// `backoff:` with a closure or a function.
    pub const fn backoff_with(self, delay: fn(u32) -> Duration) -> Self {
        let series = Series::Custom(delay);
        Self { series, ..self }
    }

    /// What `retry_after:` gave.
    pub const fn retry_after(self, named_delay: Option<Duration>) -> Self {
        Self {
            named_delay,
            ..self
        }
    }

    pub(super) fn of_policy(self, policy: usize) -> Self {
        Self { policy, ..self }
    }

    pub(super) fn delay_before(&self, attempt: u32, last: Option<Duration>) -> Option<Duration> {
        if attempt > self.limit {
            return None;
        }
        if let Some(delay) = self.named_delay {
            return Some(delay.min(self.max_delay));
        }
        let (base, cap) = (self.delay.as_nanos(), self.max_delay.as_nanos());
        let exponential = doubled(self.delay, attempt - 1).as_nanos();
        let nanos = match self.series {
            Series::Custom(delay) => delay(attempt).as_nanos(),
            Series::Named(Backoff::Constant) => base,
            Series::Named(Backoff::Linear) => base.saturating_mul(attempt.into()),
            Series::Named(Backoff::Exponential) => exponential,
            Series::Named(Backoff::Fibonacci) => base.saturating_mul(fibonacci(attempt)),
            Series::Named(Backoff::FullJitter) => fastrand::u128(..=exponential.min(cap)),
            Series::Named(Backoff::DecorrelatedJitter) => {
                let ceiling = last.unwrap_or(self.delay).as_nanos() * 3;
                fastrand::u128(base..=ceiling.max(base))
            }
        };
        Some(Duration::from_nanos_u128(nanos.min(cap)))
    }
}

fn fibonacci(n: u32) -> u128 {
    // The series passes `u128::MAX` before its 200th term.
    let step = |(a, b): (u128, u128), _| (b, a.saturating_add(b));
    (1..n.min(200)).fold((1, 1), step).0
}
