//! Waiting for something that another run will give up, in sync and async runs.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use event_listener::{Event, Listener};
use futures_util::future::{Either, select};

use super::clock::{self, Timer};

/// Locks a mutex and ignores poisoning: none of this crate's locks guards data that a panic could
/// leave half changed.
pub(crate) fn lock<V>(mutex: &Mutex<V>) -> MutexGuard<'_, V> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Asks `get` again after each `event`, until it gives something or the time has come.
pub(crate) fn wait_for<V>(
    event: &Event,
    until: Instant,
    mut get: impl FnMut() -> Option<V>,
) -> Option<V> {
    // tokio's clock may be paused, and a thread waits on the system's.
    let until = clock::later(Instant::now(), clock::until(until));
    loop {
        let listener = event.listen();
        if let Some(value) = get() {
            return Some(value);
        }
        listener.wait_deadline(until)?;
    }
}

/// [`wait_for`], for an async run.
pub(crate) async fn wait_for_async<V>(
    event: &Event,
    until: Instant,
    mut get: impl FnMut() -> Option<V>,
) -> Option<V> {
    let mut timer = std::pin::pin!(Timer::at(until));
    loop {
        let listener = event.listen();
        if let Some(value) = get() {
            return Some(value);
        }
        if let Either::Right(_) = select(listener, timer.as_mut()).await {
            return None;
        }
    }
}
