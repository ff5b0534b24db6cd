//! An operation whose transaction begins late, so that it holds no connection while it waits.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use super::open::{EnteredBy, Transactions, find};
use super::state::TransactionState;
use crate::support::waiting::lock;
use crate::{Flow, RunContext};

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

    /// That saga, while its transaction is not open.
    pub(crate) fn waiting(cx: &mut RunContext) -> Option<Arc<Self>> {
        Self::of(cx).filter(|saga| !saga.is_open(cx))
    }

    /// That saga, if this is also the run that has its layer.
    pub(crate) fn waiting_for_own_run(cx: &mut RunContext) -> Option<Arc<Self>> {
        Self::waiting(cx).filter(|saga| saga.state().owner == cx.depth())
    }

    pub(crate) fn state(&self) -> Arc<TransactionState> {
        Arc::clone(&lock(&self.latest))
    }

    pub(super) fn is_open(&self, cx: &mut RunContext) -> bool {
        let state = self.state();
        !state.has_ended() && find(Transactions::of(cx), &state).is_some()
    }

    /// Forgets what is known of a transaction that went with a discarded attempt.
    pub(super) fn renew(&self) -> Arc<TransactionState> {
        let mut latest = lock(&self.latest);
        *latest = latest.renew();
        Arc::clone(&latest)
    }

    /// Begins the transaction, which the attempt that is under way takes with it if it is discarded.
    pub(crate) async fn begin(&self, cx: &mut RunContext) -> Flow {
        let state = self.renew();
        let (entry, begun_at) = (EnteredBy::next(cx), cx.mark_attempt());
        Transactions::begin(cx, state, entry, Some(begun_at)).await
    }
}

impl RunContext {
    /// Begins the transaction of this run's [`Saga`](crate::middleware::Saga), unless that is open. From here on the run
    /// goes as under `Transaction`, under which this call does nothing.
    ///
    /// # Errors
    /// If the database refuses, if the run has neither layer, or if it is only a step of the run that has the `Saga`.
    #[cfg(feature = "__sqlx")]
    pub fn begin_transaction(&mut self) -> futures_util::future::BoxFuture<'_, Flow> {
        Box::pin(async move {
            if let Some(saga) = SagaState::waiting_for_own_run(self) {
                return saga.begin(self).await;
            }
            let (depth, saga) = (self.depth(), SagaState::of(self));
            let has_layer = Transactions::of(self)
                .iter()
                .any(|open| open.is_entered_at(depth));
            match saga {
                Some(_) if !has_layer => Err(
                    "only the task that has the `Saga` may call `begin_transaction`: \
                    call it there, or give this step a `Transaction` of its own",
                )?,
                None if !self.has_transactions() => {
                    Err("`begin_transaction` needs a `Saga` or a `Transaction`: \
                    add one to the task or its stack")?
                }
                _ => Ok(()),
            }
        })
    }
}
