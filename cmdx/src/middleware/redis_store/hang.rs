//! A server that has stopped answering.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};
use std::{io, thread};

use event_listener::Event;
use redis::{Client, RedisResult};

use crate::support::waiting::{wait_for, wait_for_async};

/// Lets a run that comes just as the server recovers hear of that.
const LONGEST_WAIT: Duration = Duration::from_millis(25);

#[derive(Default)]
pub(super) struct Hang {
    is_hung: AtomicBool,
    ended: Event,
}

impl Hang {
    /// Starts a thread that asks until the server answers, refuses, or is no longer wanted.
    pub(super) fn begin(self: &Arc<Self>, client: &Client, timeout: Duration) {
        if self.is_hung.swap(true, SeqCst) {
            return;
        }
        let (hang, client) = (Arc::downgrade(self), client.clone());
        let ping = move || {
            let mut connection = client.get_connection_with_timeout(timeout)?;
            connection.set_read_timeout(Some(timeout))?;
            redis::cmd("PING").exec(&mut connection)
        };
        let watch = move || {
            while hang.strong_count() > 0 && ping().is_err_and(|error| error.is_timeout()) {}
            hang.upgrade().inspect(|hang| hang.end());
        };
        if thread::Builder::new().spawn(watch).is_err() {
            self.end();
        }
    }

    fn end(&self) {
        self.is_hung.store(false, SeqCst);
        self.ended.notify(usize::MAX);
    }

    fn answers(&self) -> Option<()> {
        (!self.is_hung.load(SeqCst)).then_some(())
    }

    pub(super) fn check(&self, timeout: Duration) -> RedisResult<()> {
        let wait = || wait_for(&self.ended, max_wait(timeout), || self.answers());
        self.answers().or_else(wait).ok_or_else(still_hung)
    }

    pub(super) async fn check_async(&self, timeout: Duration) -> RedisResult<()> {
        if self.answers().is_some() {
            return Ok(());
        }
        wait_for_async(&self.ended, max_wait(timeout), || self.answers())
            .await
            .ok_or_else(still_hung)
    }
}

fn max_wait(timeout: Duration) -> Instant {
    crate::now() + LONGEST_WAIT.min(timeout / 8)
}

fn still_hung() -> redis::RedisError {
    io::Error::new(
        io::ErrorKind::TimedOut,
        "timed out: Redis has stopped answering",
    )
    .into()
}
