//! An operation whose transaction begins late, so that it holds no connection while it waits.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use super::state::TransactionState;
use crate::RunContext;
use crate::support::waiting::lock;

/// What all runs of a saga know of it. It is one of the context's typed values, so steps, joins and actions inherit it.
pub(crate) struct SagaState {
    pub(crate) deadline: Instant,
    /// The transaction that was begun last, or else one that stands for the first.
    latest: Mutex<Arc<TransactionState>>,
    has_ended: AtomicBool,
}

impl SagaState {
    /// Makes the run of `cx` a saga, whose transaction will be like this one.
    pub(super) fn start(
        cx: &mut RunContext,
        state: Arc<TransactionState>,
        deadline: Instant,
    ) -> Arc<Self> {
        let saga = Arc::new(Self {
            deadline,
            latest: Mutex::new(state),
            has_ended: AtomicBool::new(false),
        });
        cx.insert(Arc::clone(&saga));
        saga
    }

    /// Ends it also for the actions that have gone on in the background with a copy of the values.
    pub(super) fn end(&self, cx: &mut RunContext) {
        self.has_ended.store(true, Relaxed);
        cx.remove::<Arc<Self>>();
    }

    /// The saga that this run is part of.
    pub(crate) fn of(cx: &RunContext) -> Option<Arc<Self>> {
        cx.peek::<Arc<Self>>()
            .filter(|saga| !saga.has_ended.load(Relaxed))
            .cloned()
    }

    pub(crate) fn state(&self) -> Arc<TransactionState> {
        Arc::clone(&lock(&self.latest))
    }

    /// Forgets what is known of a transaction that went with a discarded attempt.
    pub(super) fn renew(&self) -> Arc<TransactionState> {
        let mut latest = lock(&self.latest);
        *latest = latest.renew();
        Arc::clone(&latest)
    }
}
