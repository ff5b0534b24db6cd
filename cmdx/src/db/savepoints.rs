//! The core's view of the open transactions. Each checkpoint that it opens is a savepoint.

use std::any::Any;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::BoxFuture;

use super::open::{OpenTransaction, Transactions};
use crate::Flow;
use crate::actions::ActionId;
use crate::context::transactional::{
    Checkpoint, Close, CommitHook, Conflict, Handover, Mark, TrackedWrite, Transactional,
};
use crate::ending::cause::Cause;
use crate::support::waiting::lock;

/// Each transaction that the checkpoint reaches, with the number of savepoints that it had then.
fn each<'a>(
    all: &'a mut [OpenTransaction],
    at: &Checkpoint,
) -> impl Iterator<Item = (&'a mut OpenTransaction, usize)> {
    all.iter_mut()
        .zip(&at.0)
        .filter_map(|(open, mark)| Some((open, mark.level?)))
}

/// Opens a savepoint in each transaction that the checkpoint reaches. `read_only` is the address of the
/// pool, if any, whose transaction is to refuse writes.
pub(super) async fn open(
    all: &mut [OpenTransaction],
    at: &Checkpoint,
    read_only: Option<usize>,
) -> Flow {
    for (open, _) in each(all, at) {
        open.state.health.check()?;
        let is_writable = read_only != Some(open.state.driver.address());
        if let Some(connection) = open.connection() {
            connection.open_savepoint(is_writable).await?;
        }
    }
    Ok(())
}

/// Keeps the writes since the checkpoint, and waits to hear that the database has done so.
pub(super) async fn release(all: &mut [OpenTransaction], at: &Checkpoint) -> Flow {
    for (open, level) in each(all, at) {
        open.state.health.check()?;
        lock(&open.state.writes).check_keep(level + 1)?;
        if let Some(connection) = &mut open.connection {
            connection.release_to(level).await?;
        }
        open.note_closed(level, true);
    }
    Ok(())
}

/// The transaction in which this error is a conflict.
fn in_conflict<'a>(all: &'a [OpenTransaction], error: &Cause) -> Option<&'a OpenTransaction> {
    let conflicts = all
        .iter()
        .filter(|open| open.state.driver.is_conflict(error));
    conflicts.max_by_key(|open| open.entry.rank)
}

impl Transactions {
    fn used_since(&self, at: &Checkpoint) -> impl Iterator<Item = &OpenTransaction> {
        let marked = self.0.iter().zip(&at.0);
        marked.filter_map(|(open, mark)| (open.use_count() > mark.uses).then_some(open))
    }
}

impl Transactional for Transactions {
    fn checkpoint(&self, may_await: bool) -> Checkpoint {
        let level = |open: &OpenTransaction| {
            let level = match (&open.connection, &open.offer) {
                (Some(own), _) => own.level(),
                (None, Some(offer)) if !open.state.has_ended() => offer.level,
                (None, _) => return None,
            };
            (may_await || open.state.driver.is_blocking()).then_some(level)
        };
        let mark = |open| Mark {
            level: level(open),
            uses: open.use_count(),
        };
        Checkpoint(self.0.iter().map(mark).collect())
    }

    fn open_if_usable<'a>(&'a mut self, at: &'a Checkpoint) -> BoxFuture<'a, Flow> {
        Box::pin(async move {
            for (open, _) in
                each(&mut self.0, at).filter(|(open, _)| open.state.health.check().is_ok())
            {
                if let Some(connection) = open.connection()
                    && connection.is_usable().await
                {
                    connection.open_savepoint(true).await?;
                }
            }
            Ok(())
        })
    }

    fn check_keep(&self, at: &Checkpoint) -> Flow {
        let mut marked = self.0.iter().zip(&at.0);
        marked.try_for_each(|(open, mark)| {
            mark.level.map_or(Ok(()), |level| {
                lock(&open.state.writes).check_keep(level + 1)
            })
        })
    }

    fn note_failed_run(&mut self, since: &Checkpoint) {
        for open in self.used_since(since) {
            let level = open.connection.as_ref().map_or(0, |own| own.level());
            lock(&open.state.writes).note_failed_run(level);
        }
    }

    fn was_used(&self, since: &Checkpoint) -> bool {
        self.used_since(since).next().is_some()
    }

    fn accessor_for(&self, pool: &dyn Any) -> Option<&'static str> {
        // An action may run in a transaction or after it, and has to work in both cases.
        let own = self
            .0
            .iter()
            .filter(|open| open.connection.is_some() && open.offer.is_none());
        own.map(|open| &open.state.driver)
            .find(|driver| driver.is(pool))
            .map(|driver| driver.accessor())
    }

    fn open<'a>(&'a mut self, at: &'a Checkpoint) -> BoxFuture<'a, Flow> {
        Box::pin(open(&mut self.0, at, None))
    }

    fn close(&mut self, at: &Checkpoint, how: Close) {
        for (open, level) in each(&mut self.0, at) {
            open.note_closed(level, how == Close::Keep);
            match (&mut open.connection, how) {
                (Some(connection), Close::Keep) => connection.keep_to(level),
                (Some(connection), Close::Discard) => connection.roll_back_to(level),
                (None, Close::Discard) if open.offer.is_none() => {
                    open.state.has_missed_rollback.store(true, Relaxed)
                }
                // An action that has not taken the connection has opened no savepoint.
                (None, _) => {}
            }
        }
    }

    fn discard_begun(
        mut self: Box<Self>,
        depth: u16,
        within: &Range<ActionId>,
    ) -> Option<Box<dyn Transactional>> {
        let is_discarded = |open: &mut OpenTransaction| {
            open.state.owner == depth && open.begun_at.is_some_and(|at| within.contains(&at))
        };
        for open in self.0.extract_if(.., is_discarded) {
            lock(&open.state.writes).end(false);
        }
        (!self.0.is_empty()).then_some(self as _)
    }

    fn at_commit(&self, hook: &CommitHook) {
        for open in &self.0 {
            open.state.at_commit(hook.clone());
        }
    }

    fn note_abandoned_statement(&self) {
        self.0.iter().for_each(|open| open.state.health.note_busy());
    }

    fn mark_rollback_only(&self, depth: u16, why: &'static str) {
        for open in self.0.iter().filter(|open| open.is_entered_at(depth)) {
            open.state.health.mark_rollback_only(why);
        }
    }

    fn conflict(&self, error: &Cause) -> Option<Conflict> {
        let state = &in_conflict(&self.0, error)?.state;
        Some(Conflict {
            owner: state.owner,
            reruns: state.reruns,
        })
    }

    fn request_rerun(&self, error: &Cause, delay: Duration) {
        if let Some(open) = in_conflict(&self.0, error) {
            *lock(&open.state.rerun) = Some(delay);
        }
    }

    fn for_branch(&self) -> Box<dyn Transactional> {
        Box::new(self.without_connections())
    }

    fn for_action(&mut self) -> (Box<dyn Transactional>, Option<Box<dyn Handover>>) {
        let (lent, offers) = self.hand_over();
        (Box::new(lent), offers)
    }

    fn give_back(self: Box<Self>, owner: Option<&mut dyn Transactional>) -> Vec<TrackedWrite> {
        self.return_to(Self::behind(owner.map(|owner| owner as _)))
    }
}
