//! River's settings for tests and their shops.

use std::time::Duration;

use cmdx_river::riverqueue::QueueConfig;
use cmdx_river::{Jobs, UNDO_QUEUE};

/// Has River schedule, elect and rescue often, so that a test need not wait for minutes.
pub fn hurried(jobs: Jobs) -> Jobs {
    let (often, second) = (Duration::from_millis(100), Duration::from_secs(1));
    jobs.maintenance(|own| {
        own.with_scheduler_interval(often)
            .with_rescuer_interval(often)
            .with_elect_interval(often)
            .with_rescue_after(second)
    })
    .configure(move |builder| {
        builder.job_timeout(second).queue(
            UNDO_QUEUE,
            QueueConfig::new(8).with_fetch_poll_interval(often),
        )
    })
}
