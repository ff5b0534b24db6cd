//! An attempt: the part of a run that a layer can discard, with its actions and its writes.

use std::ops::Range;

use super::RunContext;
use super::transactions::SavepointDepths;
use crate::Flow;
use crate::support::executor::BoxFuture;

/// What a layer's last call of `next` left.
pub(super) struct Attempt {
    pub(super) actions: Range<u32>,
    /// Where its savepoints start. A plain `next.run` has none.
    levels: SavepointDepths,
}

/// A context in an attempt, which is recorded however it ends.
pub(crate) struct Attempting<'a> {
    pub(crate) cx: &'a mut RunContext,
    mark: u32,
    levels: SavepointDepths,
}

impl<'a> Attempting<'a> {
    /// With `has_savepoints`, [`open`](Self::open) must follow.
    pub(crate) fn new(cx: &'a mut RunContext, has_savepoints: bool, may_await: bool) -> Self {
        let levels = match has_savepoints && cx.has_transactions() {
            true => cx.transactions().levels(may_await),
            false => SavepointDepths::default(),
        };
        Self {
            mark: cx.mark(),
            cx,
            levels,
        }
    }

    pub(crate) fn open(&mut self) -> Option<BoxFuture<'_, Flow>> {
        (!self.levels.is_empty())
            .then(|| self.cx.transactions().open_savepoints(&self.levels, None))
    }
}

impl Drop for Attempting<'_> {
    fn drop(&mut self) {
        self.cx
            .record_attempt(self.mark, std::mem::take(&mut self.levels));
    }
}

impl RunContext {
    pub(super) fn record_attempt(&mut self, mark: u32, levels: SavepointDepths) {
        let actions = mark..self.mark();
        if let Some(scope) = &mut *self.scope {
            let is_empty = actions.is_empty() && levels.is_empty() && scope.actions.is_none();
            scope.attempt = (!is_empty).then(|| Box::new(Attempt { actions, levels }));
        }
    }

    #[inline(always)]
    pub(crate) fn has_attempt(&self) -> bool {
        self.scope
            .as_ref()
            .is_some_and(|scope| scope.attempt.is_some())
    }

    /// Takes back the last attempt's writes, and makes its undo actions overdue. `goes_on` says
    /// that the run may yet commit.
    pub(crate) fn discard_attempt(&mut self, goes_on: bool) {
        let Some(attempt) = self.scope.as_mut().and_then(|scope| scope.attempt.take()) else {
            return;
        };
        let (has_undo, depth) = (self.discard_actions(attempt.actions), self.depth());
        self.transactions().roll_back(&attempt.levels);
        if goes_on && has_undo && attempt.levels.is_empty() {
            for slot in self
                .transactions()
                .0
                .iter()
                .filter(|slot| slot.entry.depth == depth)
            {
                slot.state.doom(
                    "a layer inside it answered an error, and what was undone has no savepoint; \
                     call `next.attempt` there, not `next.run`",
                );
            }
        }
    }
}
