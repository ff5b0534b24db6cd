//! Taking a key for a saga, which has no open transaction to hold its row.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::now;
use super::record::{IN_PROGRESS, KeyRecord};
use crate::middleware::internals::{Cause, Kind};
use crate::support::clock;
use crate::support::log::log;
use crate::{Flow, RunContext};

/// The most by which a lease outlasts its saga's deadline, so that the saga can still commit or be undone.
const MARGIN: Duration = Duration::from_secs(10);

/// The first and the longest pause between two looks at another saga's lease.
const PAUSES: (Duration, Duration) = (Duration::from_millis(10), Duration::from_millis(250));

/// A duplicate stops waiting this long before its deadline, so that it can say why it did not run.
const LAST_CALL: Duration = Duration::from_millis(50);

const NO_COLUMN: &str = "a `Saga` needs the column `owner` in `cmdx_idempotency`: call `Idempotent::setup` once with \
                         the right to alter that table, while no long transaction uses it";

/// When a duplicate that may wait this long gives up.
pub(super) fn end_of_wait(max_wait: Duration, deadline: Instant) -> Instant {
    clock::later(
        clock::now(),
        max_wait.min(clock::until(deadline).saturating_sub(LAST_CALL)),
    )
}

/// Commits a lease, or gives the digest and the result of the key's earlier run. That result is [`IN_PROGRESS`] if the
/// key is still taken at `give_up`.
pub(super) async fn take(
    record: &mut KeyRecord,
    cx: &mut RunContext,
    digest: &str,
    [give_up, deadline]: [Instant; 2],
) -> Flow<Option<(String, String)>> {
    // The action comes first, since a write that seems to fail may yet have gone through.
    let may_hold = Arc::new(AtomicBool::new(false));
    let own = Arc::clone(&may_hold);
    cx.register_quietly(
        Kind::Undo,
        record.clone().free_later(move || own.load(Relaxed)),
        log_kept_lease,
    );

    let time_left = clock::until(deadline);
    let length = i64::try_from((time_left + time_left.min(MARGIN)).as_millis()).unwrap_or(i64::MAX);
    let (expires_at, mut pause) = (now().saturating_add(length), PAUSES.0);
    let mut found = None;
    loop {
        if found.is_none() {
            may_hold.store(true, Relaxed);
            found = match record.claim(cx, digest, [now(), expires_at]).await {
                Ok(None) => return Ok(None),
                Err(error)
                    if error
                        .cause()
                        .is_some_and(|error| record.driver.is_lock_timeout(error)) =>
                {
                    Some((String::new(), IN_PROGRESS.into()))
                }
                Err(error) if error.to_string().contains("owner") => return Err(NO_COLUMN.into()),
                found => found?,
            };
            may_hold.store(false, Relaxed);
        }
        if found
            .as_ref()
            .is_some_and(|(_, result)| result != IN_PROGRESS)
            || clock::now() >= give_up
        {
            return Ok(found);
        }
        clock::pause(pause.min(clock::until(give_up))).await;
        pause = PAUSES.1.min(2 * pause);
        found = record.find(cx, now()).await?;
    }
}

fn log_kept_lease(cx: &mut RunContext, error: &Cause) {
    let (task, error) = (cx.task_name(), error.messages().join(": "));
    log!(
        WARN,
        "an idempotency key of {task} could not be freed, and stays taken until its lease expires: {error:?}"
    );
}
