//! How often each retry policy has retried in one run.

use std::time::Duration;

use super::RunContext;

/// One policy's retries so far.
#[derive(Clone, Copy, Default)]
pub(crate) struct RetryCount {
    pub(crate) retries: u32,
    pub(crate) last_delay: Option<Duration>,
}

/// The count of each policy, by its place among the task's policies.
#[derive(Default)]
pub(super) struct RetryCounts(Vec<RetryCount>);

impl RunContext {
    pub(crate) fn retry_count(&mut self, policy: usize) -> &mut RetryCount {
        let RetryCounts(counts) = &mut self.scope_mut().retry_counts;
        counts.resize(counts.len().max(policy + 1), RetryCount::default());
        &mut counts[policy]
    }
}
