//! A layer as a tower service with a hand-written future.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tower_service::Service;

use crate::{End, Error, Job, Reply};

/// Layer `N`, with no gate or one, around the service `S`.
pub struct Layer<const N: u64, const GATES: usize, S>(pub S);

impl<const N: u64, const GATES: usize, S: Service<Job, Response = (Job, End), Error = Error>>
    Service<Job> for Layer<N, GATES, S>
{
    type Response = (Job, End);
    type Error = Error;
    type Future = Leaving<N, GATES, S::Future>;

    #[inline]
    fn poll_ready(&mut self, waker: &mut Context<'_>) -> Poll<Result<(), Error>> {
        self.0.poll_ready(waker)
    }

    #[inline]
    fn call(&mut self, mut job: Job) -> Self::Future {
        let gates = [(); GATES].map(|()| job.is_large());
        if gates.iter().all(|&is_open| is_open) {
            job.enter(N);
        }
        Leaving {
            gates,
            inner: self.0.call(job),
        }
    }
}

/// The future of [`Layer`].
#[pin_project::pin_project]
pub struct Leaving<const N: u64, const GATES: usize, F> {
    gates: [bool; GATES],
    #[pin]
    inner: F,
}

impl<const N: u64, const GATES: usize, F: Future<Output = Reply>> Future for Leaving<N, GATES, F> {
    type Output = Reply;

    #[inline]
    fn poll(self: Pin<&mut Self>, waker: &mut Context<'_>) -> Poll<Reply> {
        let this = self.project();
        let (mut job, end) = ready!(this.inner.poll(waker))?;
        if this.gates.iter().all(|&is_open| is_open) {
            job.leave(N, matches!(end, End::Success));
        }
        Poll::Ready(Ok((job, end)))
    }
}
