//! A layer as a trait object that returns a boxed future.

use std::pin::Pin;

use crate::{End, Job, Reply, is_gated};

/// What each step returns.
pub type BoxFuture<'a> = Pin<Box<dyn Future<Output = Reply> + Send + 'a>>;

/// One step of the chain.
pub trait Middleware: Sync {
    /// Runs the code.
    fn handle<'a>(&'a self, job: Job, next: Next<'a>) -> BoxFuture<'a>;
}

/// The rest of the chain.
#[derive(Clone, Copy)]
pub struct Next<'a> {
    /// The remaining layers.
    pub layers: &'a [&'a dyn Middleware],
    /// What they wrap.
    pub work: fn(Job) -> BoxFuture<'static>,
}

impl<'a> Next<'a> {
    /// Runs the rest.
    #[inline]
    pub fn run(self, job: Job) -> BoxFuture<'a> {
        match self.layers {
            [first, layers @ ..] => first.handle(job, Self { layers, ..self }),
            [] => (self.work)(job),
        }
    }
}

/// Layer `N`.
pub struct Layer<const N: u64>;

impl<const N: u64> Middleware for Layer<N> {
    fn handle<'a>(&'a self, mut job: Job, next: Next<'a>) -> BoxFuture<'a> {
        if is_gated(N) && !job.is_large() {
            return next.run(job);
        }
        Box::pin(async move {
            job.enter(N);
            let (mut job, end) = next.run(job).await?;
            job.leave(N, matches!(end, End::Success));
            Ok((job, end))
        })
    }
}
