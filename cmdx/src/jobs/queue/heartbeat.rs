//! Showing other workers that this one is alive.

use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use futures_util::future::select;
use tokio::sync::oneshot;
use tokio::time::sleep;

use super::table::Table;
use crate::support::log::log;
use crate::support::waiting::lock;

const INTERVAL: Duration = Duration::from_secs(5);
/// A longer time between two heartbeats means that the database was out of reach.
const LONGEST_GAP: Duration = Duration::from_secs(12);

/// Sends heartbeats until it is dropped. It has a thread and a connection of its own, so that neither
/// busy jobs nor a blocked runtime can hold it up.
pub(super) struct Heartbeat {
    times: Arc<Mutex<Times>>,
    _stop: oneshot::Sender<()>,
}

struct Times {
    last_beat: Instant,
    /// The first heartbeat after the last gap.
    resumed: Option<Instant>,
}

impl Heartbeat {
    /// Returns once the first heartbeat is stored.
    pub(super) async fn start(
        table: &Table,
        worker: &str,
        queues: &[String],
    ) -> sqlx::Result<Self> {
        table.beat(worker, queues).await?;
        let times = Arc::new(Mutex::new(Times {
            last_beat: Instant::now(),
            resumed: None,
        }));
        let (stop, stopped) = oneshot::channel();
        let (worker, queues, shared) = (worker.to_owned(), queues.to_vec(), Arc::clone(&times));
        let beats = move |table| beat_until(table, (worker, queues), shared, stopped);
        let (table, (started, has_started)) = (table.clone(), oneshot::channel());
        let main = tokio::runtime::Handle::current();
        let thread = std::thread::Builder::new().name("cmdx-heartbeat".into());
        thread.spawn(move || {
            match tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()
            {
                Ok(runtime) => runtime.block_on(async {
                    let _ = started.send(Ok(()));
                    match table.0.separate() {
                        Some(database) => beats(Table(database)).await,
                        None => drop(main.spawn(beats(table))),
                    }
                }),
                Err(error) => _ = started.send(Err(error)),
            }
        })?;
        has_started.await.map_err(std::io::Error::other)??;
        Ok(Self { times, _stop: stop })
    }

    /// Whether the database has been within reach for a while. Otherwise the silence of another worker
    /// does not show that it is dead.
    pub(super) fn is_steady(&self) -> bool {
        let times = lock(&self.times);
        times.last_beat.elapsed() < LONGEST_GAP
            && times.resumed.is_none_or(|at| at.elapsed() > LONGEST_GAP)
    }
}

async fn beat_until(
    table: Table,
    (worker, queues): (String, Vec<String>),
    times: Arc<Mutex<Times>>,
    stopped: oneshot::Receiver<()>,
) {
    let beats = async {
        loop {
            sleep(INTERVAL).await;
            while let Err(error) = table.beat(&worker, &queues).await {
                log!(
                    WARN,
                    "the worker could not send its heartbeat, and will try again: {error}"
                );
                sleep(INTERVAL / 5).await;
            }
            let (mut times, now) = (lock(&times), Instant::now());
            if now - times.last_beat > LONGEST_GAP {
                times.resumed = Some(now);
            }
            times.last_beat = now;
        }
    };
    select(pin!(beats), stopped).await;
}
