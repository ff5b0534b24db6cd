//! Finding out whether a saga's transaction is open, and beginning it.

use std::sync::Arc;

use super::open::{EnteredBy, Transactions, find};
use super::saga::SagaState;
use crate::{Flow, RunContext};

impl SagaState {
    /// The saga that this run is part of, while its transaction is not open.
    pub(crate) fn waiting(cx: &mut RunContext) -> Option<Arc<Self>> {
        Self::of(cx).filter(|saga| !saga.is_open(cx))
    }

    /// That saga, if this is also the run that has its layer.
    pub(crate) fn waiting_for_own_run(cx: &mut RunContext) -> Option<Arc<Self>> {
        Self::waiting(cx).filter(|saga| saga.state().owner == cx.depth())
    }

    pub(super) fn is_open(&self, cx: &mut RunContext) -> bool {
        let state = self.state();
        !state.has_ended() && find(Transactions::of(cx), &state).is_some()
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
