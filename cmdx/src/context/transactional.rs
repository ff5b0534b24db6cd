//! All that a run knows of its open transactions: they hold writes that can be kept or taken back.

use std::any::Any;
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::future::BoxFuture;

use crate::actions::ActionId;
use crate::ending::cause::Cause;
use crate::{Flow, Halt};

/// The open transactions of a run. A context has one of these only while a transaction is open.
pub(crate) trait Transactional: Any + Send + Sync {
    /// Where each transaction stands now. Unless the run `may_await`, that leaves out those whose
    /// statements have to be awaited.
    fn checkpoint(&self, may_await: bool) -> Checkpoint;

    /// Keeps the writes that follow apart from those before the checkpoint, until it is closed.
    fn open<'a>(&'a mut self, at: &'a Checkpoint) -> BoxFuture<'a, Flow>;

    /// [`open`](Self::open), for a run that can do without: it leaves out each transaction that is past
    /// using, since a statement has spoiled it or it can only roll back.
    fn open_if_usable<'a>(&'a mut self, at: &'a Checkpoint) -> BoxFuture<'a, Flow>;

    /// Fails if the writes since the checkpoint hold those of a run that has failed.
    fn check_keep(&self, at: &Checkpoint) -> Flow;

    /// Notes that the run which started at this checkpoint has failed. If anything that it did through a
    /// connection has not been taken back, what encloses that can only be rolled back.
    fn note_failed_run(&mut self, since: &Checkpoint);

    /// Whether a connection has been used since the checkpoint, in a way that has not been taken back.
    fn was_used(&self, since: &Checkpoint) -> bool;

    /// If this value is the very pool of a transaction whose connection the run has, the call that gives
    /// that connection.
    fn accessor_for(&self, pool: &dyn Any) -> Option<&'static str>;

    /// Decides the writes that have been kept apart since the checkpoint.
    fn close(&mut self, at: &Checkpoint, how: Close);

    /// Rolls back the transactions that the run at this depth began in the middle of a discarded attempt, and gives
    /// the rest.
    fn discard_begun(
        self: Box<Self>,
        depth: u16,
        within: &Range<ActionId>,
    ) -> Option<Box<dyn Transactional>>;

    /// Has the hook called once each transaction has, or may have, committed.
    fn at_commit(&self, hook: &CommitHook);

    /// Notes that a statement may have been left running, so that a rollback could take long.
    fn note_abandoned_statement(&self);

    /// Keeps the transactions that the run at this depth entered last from committing.
    fn mark_rollback_only(&self, depth: u16, why: &'static str);

    /// The transaction that has to run again from its start to cure this error, if there is one.
    fn conflict(&self, error: &Cause) -> Option<Conflict>;

    /// Asks the transaction of that [`conflict`](Self::conflict) to run again after the delay.
    fn request_rerun(&self, error: &Cause, delay: Duration);

    /// The same transactions for a concurrent step, which cannot use them.
    fn for_branch(&self) -> Box<dyn Transactional>;

    /// The same transactions for an action, with the offer of their connections if there are any.
    fn for_action(&mut self) -> (Box<dyn Transactional>, Option<Box<dyn Handover>>);

    /// Gives the connections that an action took back to their `owner`, and tracks what the action
    /// wrote through them. A connection whose transaction has ended meanwhile rolls back.
    fn give_back(self: Box<Self>, owner: Option<&mut dyn Transactional>) -> Vec<TrackedWrite>;
}

/// What follows a commit at once, even if the run is dropped. Its argument says whether it may await, and
/// otherwise its future must be ready.
pub(crate) type CommitHook = Arc<dyn Fn(bool) -> BoxFuture<'static, ()> + Send + Sync>;

/// The offer of the open connections to one action, which takes each when it first needs it.
pub(crate) trait Handover: Send {
    /// Calls `poll`, which must not panic, with the `owner`'s connections on offer.
    fn offer(&self, owner: &mut dyn Transactional, poll: &mut dyn FnMut());

    /// Whether the action holds a connection.
    fn is_taken(&self) -> bool;

    /// Keeps the transactions whose connections the action holds from committing, since the action
    /// is about to be cancelled.
    fn cancel(&self);
}

/// The copy of an undo action that is kept outside the process.
pub(crate) trait UndoRecord: Any + Send + Sync {
    /// Whether the copy is known to have been written.
    fn is_stored(&self) -> bool;

    /// Starts to delete the copy at once, since its undo `has_run` or else is not wanted. The future only waits
    /// for that.
    fn delete(self: Arc<Self>, has_run: bool) -> BoxFuture<'static, Flow>;
}

/// The records that a deciding commit cancels.
#[derive(Default)]
pub(crate) struct Cancellations {
    /// The commit must not go through if the undo of one of these has been run elsewhere.
    pub(crate) required: Vec<Arc<dyn UndoRecord>>,
    /// These are being deleted already, and are cancelled in case that fails.
    pub(crate) deleted: Vec<Arc<dyn UndoRecord>>,
}

impl Cancellations {
    pub(crate) fn is_empty(&self) -> bool {
        self.required.is_empty() && self.deleted.is_empty()
    }
}

/// Where each open transaction stood at one moment.
#[derive(Default)]
pub(crate) struct Checkpoint(pub(crate) Vec<Mark>);

/// Where one transaction stood.
pub(crate) struct Mark {
    /// How many checkpoints it had open, or `None` if it was out of reach.
    pub(crate) level: Option<usize>,
    /// How often the run had used its connection.
    pub(crate) uses: u64,
}

impl Checkpoint {
    /// Whether it reaches no transaction.
    pub(crate) fn is_empty(&self) -> bool {
        self.0.iter().all(|mark| mark.level.is_none())
    }
}

/// What becomes of the writes since a [`Checkpoint`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Close {
    Keep,
    Discard,
}

/// A transaction that has to run again.
#[derive(Clone, Copy)]
pub(crate) struct Conflict {
    /// The depth of the run that began it.
    pub(crate) owner: u16,
    /// How many times it has run again so far.
    pub(crate) reruns: u32,
}

/// How a commit ended.
#[derive(Clone)]
pub(crate) enum CommitOutcome {
    Committed,
    Refused(Halt),
    Unknown(Halt),
}

/// A write in a transaction that has yet to end.
#[derive(Clone, Default)]
pub(crate) struct TrackedWrite(Arc<OnceLock<bool>>);

impl TrackedWrite {
    /// Whether the write was committed; `None` until that is decided.
    pub(crate) fn stands(&self) -> Option<bool> {
        self.0.get().copied()
    }

    /// Notes the write's fate. Only the first call counts.
    pub(crate) fn decide(&self, stands: bool) {
        self.0.get_or_init(|| stands);
    }
}

/// A context's place for its open transactions. Each method does nothing while none is open.
#[derive(Default)]
pub(crate) struct TransactionSlot(pub(crate) Option<Box<dyn Transactional>>);

impl TransactionSlot {
    /// See [`Transactional::open`].
    pub(crate) async fn open(&mut self, at: &Checkpoint) -> Flow {
        match &mut self.0 {
            Some(open) if !at.is_empty() => open.open(at).await,
            _ => Ok(()),
        }
    }

    /// See [`Transactional::close`].
    pub(crate) fn close(&mut self, at: &Checkpoint, how: Close) {
        if let Some(open) = &mut self.0 {
            open.close(at, how);
        }
    }

    /// Calls `poll` with the connections on offer to an action.
    pub(super) fn offer<R>(&mut self, to: Option<&dyn Handover>, poll: impl FnOnce() -> R) -> R {
        let Some((owner, handover)) = self.0.as_deref_mut().zip(to) else {
            return poll();
        };
        let (mut poll, mut output) = (Some(poll), None);
        handover.offer(owner, &mut || output = poll.take().map(|poll| poll()));
        output.expect("an offer polls its action once")
    }
}
