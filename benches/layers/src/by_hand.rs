//! A layer as a plain function around a closure.

use crate::{End, Error, Job};

/// Layer `N`.
#[inline]
pub fn layer<const N: u64>(
    job: &mut Job,
    next: impl FnOnce(&mut Job) -> Result<End, Error>,
) -> Result<End, Error> {
    if N % 5 == 4 && !job.is_large() {
        return next(job);
    }
    job.enter(N);
    let end = next(job)?;
    job.leave(N, matches!(end, End::Success));
    Ok(end)
}
