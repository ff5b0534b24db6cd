//! Parts that the tests share.

mod log;
pub mod parts;

pub use log::{Log, drop_after};

use std::cell::RefCell;
use std::task::Poll;

thread_local! {
    static TRACE: RefCell<Vec<String>> = const { RefCell::new(Vec::new()) };
}

/// Adds a mark to this thread's trace.
pub fn mark(text: impl Into<String>) {
    TRACE.with_borrow_mut(|trace| trace.push(text.into()));
}

/// Takes this thread's trace, joined by spaces.
pub fn trace() -> String {
    TRACE.take().join(" ")
}

/// A gate that leaves a mark.
pub fn gate(name: &str, value: bool) -> bool {
    mark(name);
    value
}

/// Returns `Pending` once, on any executor.
pub async fn yield_once() {
    let mut yielded = false;
    std::future::poll_fn(|cx| {
        if std::mem::replace(&mut yielded, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

/// An error to match on.
#[derive(Debug, thiserror::Error)]
#[error("flaky")]
pub struct Flaky;

/// An error with [`Flaky`] as its source.
#[derive(Debug, thiserror::Error)]
#[error("wrapped")]
pub struct Wrapped(#[from] pub Flaky);
