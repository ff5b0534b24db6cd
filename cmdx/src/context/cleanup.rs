//! Cutting clean-up short at the end of a grace period.

use std::pin::Pin;
use std::task::{Context, Poll};

use super::times::Deadline;
use crate::TimedOut;
use crate::support::clock::Alarm;
use crate::support::cold_option::ColdBox;

/// The time by which a piece of clean-up must end, if there is one. It is made before the future
/// that it wraps, which borrows the context.
pub(crate) struct CleanupTimeout(ColdBox<(Deadline, Pin<Box<Alarm>>)>);

impl CleanupTimeout {
    #[inline]
    pub(crate) fn new(cutoff: Option<Deadline>) -> Self {
        Self(ColdBox::new(
            cutoff.map(|cutoff| Box::new((cutoff, Alarm::boxed(cutoff.at())))),
        ))
    }

    #[inline]
    pub(crate) fn on<F>(self, future: F) -> Cleanup<F> {
        Cleanup {
            timeout: self,
            future,
        }
    }

    /// Changes the time, and keeps the alarm if that is the same.
    pub(super) fn move_to(&mut self, cutoff: Option<Deadline>) {
        if self.cutoff() != cutoff {
            *self = Self::new(cutoff);
        }
    }

    /// Makes a new alarm, since the runtime of the old one has shut down.
    pub(super) fn rearm(&mut self) {
        *self = Self::new(self.cutoff());
    }

    fn cutoff(&self) -> Option<Deadline> {
        self.0.as_ref().map(|timed| timed.0)
    }

    /// Gives the error once the time has come. With no time set it is pending for ever.
    #[inline]
    pub(super) fn poll(&mut self, waker: &mut Context<'_>) -> Poll<TimedOut> {
        match self.0.as_deref_mut() {
            Some((cutoff, alarm)) => poll_cutoff(*cutoff, alarm.as_mut(), waker),
            None => Poll::Pending,
        }
    }
}

#[inline(never)]
fn poll_cutoff(
    cutoff: Deadline,
    alarm: Pin<&mut Alarm>,
    waker: &mut Context<'_>,
) -> Poll<TimedOut> {
    match cutoff.has_passed() || alarm.poll(waker).is_ready() {
        true => Poll::Ready(cutoff.error()),
        false => Poll::Pending,
    }
}

pin_project_lite::pin_project! {
    /// A future that gives an error if its [`CleanupTimeout`] cuts it short.
    pub(crate) struct Cleanup<F> {
        timeout: CleanupTimeout,
        #[pin]
        future: F,
    }
}

impl<F: Future> Future for Cleanup<F> {
    type Output = Result<F::Output, TimedOut>;

    #[inline]
    fn poll(self: Pin<&mut Self>, waker: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        match this.future.poll(waker) {
            Poll::Ready(output) => Poll::Ready(Ok(output)),
            Poll::Pending => this.timeout.poll(waker).map(Err),
        }
    }
}
