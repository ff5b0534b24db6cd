//! Keeping River's client running, with cmdx's sweeps beside it.

use std::pin::pin;
use std::time::Duration;

use cmdx::jobs::{Engine, QueueResult};
use futures_util::future::{Either, select};
use riverqueue::Client;
use sqlx::PgPool;
use tokio::time::sleep;

use crate::queue::RiverQueue;

/// The time between two sweeps, and before a client that has stopped by itself is started again.
const PAUSE: Duration = Duration::from_secs(1);

/// Runs clients until the signal, and then waits for the jobs that are running.
pub(crate) async fn serve(client: impl Fn() -> Client, signal: impl Future) {
    let mut signal = pin!(signal);
    loop {
        let ended = match client().start() {
            Ok(mut running) => {
                let ended = match select(pin!(running.wait()), signal.as_mut()).await {
                    Either::Left((ended, _)) => Some(ended),
                    Either::Right(_) => None,
                };
                let Some(ended) = ended else {
                    return running.stop().await.unwrap_or_else(|error| {
                        tracing::warn!("River did not stop cleanly: {error}")
                    });
                };
                ended
            }
            Err(error) => Err(error),
        };
        tracing::warn!(error = ?ended.err(), "River's client has stopped, and will be started again");
        if let Either::Right(_) = select(pin!(sleep(PAUSE)), signal.as_mut()).await {
            return;
        }
    }
}

/// Deletes the undos that are no longer needed, and gives River's pool the application's current options, for ever.
pub(crate) async fn tidy(engine: &Engine, queue: &RiverQueue, source: &PgPool, rivers: &PgPool) {
    loop {
        rivers.set_connect_options((*source.connect_options()).clone());
        if let Err(error) = sweep(engine, queue).await {
            tracing::warn!(
                "cancelled undos could not be deleted, and will be tried again: {error}"
            );
        }
        sleep(PAUSE).await;
    }
}

async fn sweep(engine: &Engine, queue: &RiverQueue) -> QueueResult<()> {
    queue.delete_finished_undos().await?;
    while engine.sweep().await? {}
    Ok(())
}
