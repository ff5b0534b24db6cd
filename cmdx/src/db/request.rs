//! What a layer asks of a transaction, and which one it would join.

use std::sync::Arc;
use std::time::Instant;

use super::driver::{Driver, Isolation, Settings};
use super::open::{OpenTransaction, Transactions};
use super::operation::CancelUndos;
use super::saga::SagaState;
use crate::RunContext;

/// What a layer needs to begin or join a transaction.
pub(crate) struct Request {
    pub(crate) driver: Arc<dyn Driver>,
    pub(crate) settings: Settings,
    pub(crate) cancel_undos: Option<CancelUndos>,
    /// The deadline of a `Saga`.
    pub(crate) deadline: Option<Instant>,
}

impl Request {
    /// The state of the transaction on this database, if one is open.
    pub(super) fn open_in<'a>(&self, cx: &'a mut RunContext) -> Option<&'a mut OpenTransaction> {
        let mut all = Transactions::of(cx).iter_mut();
        all.find(|open| {
            open.state.driver.address() == self.driver.address() && !open.state.has_ended()
        })
    }

    /// This run's own saga, if that has yet to begin its transaction on this database.
    pub(super) fn saga_in(&self, cx: &mut RunContext) -> Option<Arc<SagaState>> {
        SagaState::waiting_for_own_run(cx)
            .filter(|saga| saga.state().driver.address() == self.driver.address())
    }

    /// The isolation of the transaction that the layer would join.
    pub(crate) fn joined_isolation(&self, cx: &mut RunContext) -> Option<Isolation> {
        let of_saga = self.saga_in(cx).map(|saga| saga.state().isolation());
        of_saga.or_else(|| Some(self.open_in(cx)?.state.isolation()))
    }
}
