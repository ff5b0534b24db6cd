//! A trace that any thread can add to, and futures that are dropped on purpose.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::task::Poll;

/// Marks in the order made. Clones share them.
#[derive(Clone, Debug, Default)]
pub struct Log(Arc<Mutex<Vec<String>>>);

impl Log {
    /// Adds a mark.
    pub fn push(&self, mark: impl Into<String>) {
        self.0.lock().unwrap().push(mark.into());
    }

    /// A closure that adds the mark.
    pub fn later(&self, mark: &str) -> impl FnOnce() + Send + use<> {
        let (log, mark) = (self.clone(), mark.to_owned());
        move || log.push(mark)
    }

    /// The marks so far.
    pub fn marks(&self) -> Vec<String> {
        self.0.lock().unwrap().clone()
    }

    /// Takes the marks, joined by spaces.
    pub fn take(&self) -> String {
        std::mem::take(&mut *self.0.lock().unwrap()).join(" ")
    }

    /// Whether no run or action holds a clone any more.
    pub fn is_idle(&self) -> bool {
        Arc::strong_count(&self.0) == 1
    }

    /// Waits until it [is idle](Self::is_idle), letting the executor's other tasks run.
    pub async fn idle(&self) {
        while !self.is_idle() {
            std::thread::yield_now();
            crate::yield_once().await;
        }
    }
}

/// The output, unless the future is still pending after this many polls and so is dropped.
pub async fn drop_after<F: Future>(polls: usize, future: F) -> Option<F::Output> {
    let (mut future, mut left) = (pin!(future), polls);
    poll_fn(|waker| match future.as_mut().poll(waker) {
        Poll::Pending if left <= 1 => Poll::Ready(None),
        poll => {
            left -= 1;
            poll.map(Some)
        }
    })
    .await
}
