//! Handing the connections of open transactions to an action that is a task.
//!
//! A connection is on offer only while the action is being polled, and the action takes it when it
//! first needs it. So an action that never touches the database holds nothing up, and can go on after
//! the transaction has rolled back.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use super::open::{Offer, OpenTransaction, Transactions, find};
use crate::context::transactional::{Handover, TrackedWrite, Transactional};
use crate::support::waiting::lock;

/// The owner's side of the offers to one action.
struct Offers(Vec<Arc<Offer>>);

impl Handover for Offers {
    fn offer(&self, owner: &mut dyn Transactional, poll: &mut dyn FnMut()) {
        let owner = Transactions::behind(Some(owner));
        for offer in &self.0 {
            if let Some(own) = find(owner, &offer.state) {
                // After a rollback to an earlier savepoint, the action's idea of the levels is wrong.
                *lock(&offer.connection) = own.connection.take_if(|own| own.level() == offer.level);
            }
        }
        poll();
        for offer in &self.0 {
            if let (Some(connection), Some(own)) =
                (lock(&offer.connection).take(), find(owner, &offer.state))
            {
                own.connection = Some(connection);
            }
        }
    }

    fn is_taken(&self) -> bool {
        self.0.iter().any(|offer| offer.is_taken.load(Relaxed))
    }

    fn cancel(&self) {
        for offer in self.0.iter().filter(|offer| offer.is_taken.load(Relaxed)) {
            let health = &offer.state.health;
            health.note_busy();
            health.mark_rollback_only("an undo was cancelled while it held the connection");
        }
    }
}

impl Transactions {
    /// The same transactions without their connections.
    pub(super) fn without_connections(&self) -> Self {
        let bare = |open: &OpenTransaction| OpenTransaction {
            state: Arc::clone(&open.state),
            connection: None,
            offer: None,
            was_used: false,
            uses: Vec::new(),
            begun_at: None,
            _counted: None,
            ..*open
        };
        Self(self.0.iter().map(bare).collect())
    }

    /// See [`Transactional::for_action`].
    pub(super) fn hand_over(&mut self) -> (Self, Option<Box<dyn Handover>>) {
        let (mut lent, mut offers) = (self.without_connections(), Vec::new());
        for (own, lent) in self.0.iter_mut().zip(&mut lent.0) {
            lent.offer = own.connection().map(|connection| {
                Arc::new(Offer {
                    state: Arc::clone(&lent.state),
                    connection: Mutex::new(None),
                    is_taken: AtomicBool::new(false),
                    level: connection.level(),
                })
            });
            offers.extend(lent.offer.clone());
        }
        (
            lent,
            (!offers.is_empty()).then(|| Box::new(Offers(offers)) as _),
        )
    }

    /// See [`Transactional::give_back`].
    pub(super) fn return_to(self, owner: &mut [OpenTransaction]) -> Vec<TrackedWrite> {
        let mut writes = Vec::new();
        for lent in self.0 {
            let Some(connection) = lent.connection else {
                continue;
            };
            if lent.was_used {
                writes.push(lock(&lent.state.writes).track(connection.level()));
            }
            if let Some(own) = find(owner, &lent.state) {
                own.connection = Some(connection);
                own.was_used |= lent.was_used;
                if own.state.has_missed_rollback.load(Relaxed) {
                    let why = "a run was abandoned while an action had the connection";
                    own.state.health.mark_rollback_only(why);
                }
            }
        }
        writes
    }
}
