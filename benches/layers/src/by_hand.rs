//! A layer as a plain function around a closure.

use crate::{End, Error, Job, is_gated};

/// Layer `N`.
#[inline]
pub fn layer<const N: u64>(
    job: &mut Job,
    next: impl FnOnce(&mut Job) -> Result<End, Error>,
) -> Result<End, Error> {
    if is_gated(N) && !job.is_large() {
        return next(job);
    }
    job.enter(N);
    let end = next(job)?;
    job.leave(N, matches!(end, End::Success));
    Ok(end)
}

/// Layer `N` as a plain `async fn`: the least that a layer written with `.await` can cost.
#[inline]
pub async fn async_layer<const N: u64>(job: &mut Job, next: impl Rest) -> Result<End, Error> {
    let is_open = !is_gated(N) || job.is_large();
    if is_open {
        job.enter(N);
    }
    let end = next.run(job).await?;
    if is_open {
        job.leave(N, matches!(end, End::Success));
    }
    Ok(end)
}

/// What an [`async_layer`] wraps.
pub trait Rest {
    /// Runs the code.
    fn run(self, job: &mut Job) -> impl Future<Output = Result<End, Error>>;
}

/// Layer `N`, around the rest.
pub struct Around<const N: u64, R>(pub R);

impl<const N: u64, R: Rest> Rest for Around<N, R> {
    #[inline]
    fn run(self, job: &mut Job) -> impl Future<Output = Result<End, Error>> {
        async_layer::<N>(job, self.0)
    }
}
