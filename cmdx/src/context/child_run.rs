//! The contexts of nested runs and concurrent steps.

use std::mem;
use std::pin::Pin;
use std::task::{Context, Poll};

use super::actions::background;
use super::actions::state::ActionsCell;
use super::fork::Strand;
use super::progress::CancelGuard;
use super::transactional::{Checkpoint, Close};
use super::values::Values;
use super::{Position, RunContext, keys};
use crate::stack::declaration::Declaration;
use crate::{Error, Outcome};

/// How deep runs may be nested. A run any deeper is refused with [`ErrorKind::TooDeep`], since a task
/// that runs itself without end would otherwise overflow the stack, and lose every undo action.
///
/// In a debug build, this many async runs with a timeout and a retry each just fit a thread's default
/// stack of 2 MiB. Use a loop, a batch or a queue for work that is deeper.
///
/// [`ErrorKind::TooDeep`]: crate::ErrorKind::TooDeep
pub const MAX_DEPTH: usize = 128;

/// How much deeper an undo may go, so that the deepest run can still be undone.
const UNDO_DEPTH: usize = 16;

impl RunContext {
    /// Refuses to run the task at this depth, if that is over the limit.
    #[inline]
    pub(crate) fn check_depth(&self, depth: u16, task: &Declaration) -> Result<(), Error> {
        let limit = MAX_DEPTH + if self.is_undoing() { UNDO_DEPTH } else { 0 };
        match usize::from(depth) <= limit {
            true => Ok(()),
            false => Err(Error::too_deep(task.identity.name, MAX_DEPTH)),
        }
    }

    /// A new context in this one's chain, with its limits but none of its values.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn child(&mut self) -> Self {
        let mut child = Self::new();
        // Under a context that is in no run, each run is an outermost one.
        let is_nested = !self.task_name().is_empty();
        child.position = Position {
            is_nested,
            is_awaited: is_nested & self.position.is_awaited,

            undoing: self.position.undoing,
            depth: self.depth().saturating_add(1),
        };
        self.report.adopt(&mut child.report);
        if !self.has_only_values() {
            self.bind_child(&mut child);
        }
        if !is_nested && !self.position.is_nested {
            child.scope_mut().operation = keys::next_operation();
        }
        child
    }

    /// Puts a child under this run's deadline, observers, injected failures and stubs.
    fn bind_child(&self, child: &mut Self) {
        let (Some(own), is_nested) = (self.scope.as_deref(), child.position.is_nested) else {
            return;
        };
        let scope = child.scope_mut();
        scope.operation = own.operation;
        let is_live = self.deadline().is_some() && self.status().is_none();
        scope.times = own.times.of_child(is_live, is_nested);
        scope.injector.clone_from(&own.injector);
        scope.stubs.clone_from(&own.stubs);
        if is_nested && is_live {
            scope.observers.clone_from(&own.observers);
        }
    }

    /// The context of a concurrent step, which shares the values and cannot reach the transactions.
    pub(crate) fn branch(&mut self, strand: Strand) -> Self {
        let mut branch = self.child();
        if let Some(own) = self.scope.as_deref() {
            branch.plain_scope().values = own.values.clone();
            if let Some(open) = self.transactions() {
                branch.transactions_mut().0 = Some(open.for_branch());
            }
        }
        branch.plain_scope().values.strand = Some(strand);
        branch
    }

    /// Takes what a concurrent step leaves to its parent.
    pub(crate) fn leave_branch(&mut self) -> Option<ActionsCell> {
        background::let_go(self);
        let inserted = self.take_inserted_values();
        self.plain_scope().values.leave_surroundings();
        self.leave(inserted)
    }

    /// Takes the typed values that this child and its own children inserted.
    pub(super) fn take_inserted_values(&mut self) -> Values {
        let depth = self.depth();
        let values = self.scope.as_mut().map(|scope| &mut scope.values);
        values.map_or_else(Values::default, |values| values.split_from(depth))
    }

    /// Gives up this child's actions. A child that is an outermost run has no parent to take them,
    /// so it sees them through itself.
    fn leave(&mut self, inserted: Values) -> Option<ActionsCell> {
        if self.position.is_nested || !self.has_actions() {
            return self.take_actions(inserted);
        }
        let depth = self.depth();
        self.scope_mut().values.extend(&inserted, depth);
        background::abandon(mem::take(self));
        None
    }

    /// Waits until a nested async run may start, and gives the guard to hold while it runs.
    ///
    /// The undo actions of what has already failed run first. Past the deadline it is also pending once, so that a
    /// parent which awaits only nested runs can be cancelled.
    #[inline]
    pub(crate) fn take_turn(&mut self) -> Turn<'_> {
        Turn {
            cx: self,
            cancel_guard: None,
            has_begun: false,
        }
    }

    /// [`take_turn`](Self::take_turn), for a sync run.
    #[inline]
    pub(crate) fn take_turn_blocking(&mut self) {
        if self.has_actions() {
            self.resume_deferred();
            self.run_actions_blocking();
        }
    }
}

/// The future of [`RunContext::take_turn`].
pub(crate) struct Turn<'a> {
    cx: &'a mut RunContext,
    /// This is set while overdue actions are running.
    cancel_guard: Option<CancelGuard>,
    has_begun: bool,
}

impl Turn<'_> {
    fn wait(&mut self, waker: &mut Context<'_>) -> Poll<CancelGuard> {
        if !mem::replace(&mut self.has_begun, true) && self.cx.publish_lateness() {
            waker.waker().wake_by_ref();
            return Poll::Pending;
        }
        self.cx.resume_deferred();
        let held = self
            .cancel_guard
            .take()
            .unwrap_or_else(|| CancelGuard::new(self.cx));
        if self.cx.poll_actions(waker).is_ready() {
            return Poll::Ready(held);
        }
        self.cancel_guard = Some(held);
        Poll::Pending
    }
}

impl Future for Turn<'_> {
    type Output = CancelGuard;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, waker: &mut Context<'_>) -> Poll<CancelGuard> {
        match self.cx.has_only_values() {
            true => Poll::Ready(CancelGuard::default()),
            false => self.wait(waker),
        }
    }
}

/// How a nested run ended.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum ChildEnd {
    Stood,
    Failed,
    Dropped,
}

impl ChildEnd {
    /// The end of the run in this context, which has this result.
    #[inline]
    pub(crate) fn of(result: &Result<(), Error>, cx: &RunContext) -> Self {
        if result.is_ok() && cx.report.is_ok() {
            Self::Stood
        } else {
            Self::Failed
        }
    }
}

/// A nested run that has its parent's typed values and transactions to itself. They go back when
/// this is dropped, after a panic or a dropped future too.
pub(crate) struct ChildRun<'a> {
    pub(crate) parent: &'a mut RunContext,
    pub(crate) child: RunContext,
    /// Where the transactions stood when the child started.
    checkpoint: Checkpoint,
    end: ChildEnd,
}

impl<'a> ChildRun<'a> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn new(parent: &'a mut RunContext) -> Self {
        let (mut child, mut checkpoint) = (parent.child(), Checkpoint::default());
        if let Some(open) = parent.transactions() {
            checkpoint = open.checkpoint(true);
            mem::swap(child.transactions_mut(), parent.transactions_mut());
        }
        if let Some(scope) = &mut *parent.scope {
            mem::swap(&mut child.plain_scope().values, &mut scope.values);
        }
        Self {
            parent,
            child,
            checkpoint,
            end: ChildEnd::Dropped,
        }
    }

    /// The result of a child that is no step, once it has run to its end.
    #[inline]
    pub(crate) fn finish<T>(
        &mut self,
        task: T,
        result: Result<(), Error>,
    ) -> Result<Outcome<T>, Error> {
        self.end(ChildEnd::of(&result, &self.child));
        result.inspect_err(|error| self.parent.inherit_fatal(error))?;
        Ok(self.child.take_outcome(task))
    }

    #[inline]
    pub(crate) fn end(&mut self, end: ChildEnd) {
        self.end = end;
    }

    /// Whether the child has a transaction, and a run above it that could go on after it has failed. An
    /// action has none: the writes of one that fails are accounted for with the action.
    #[inline]
    pub(crate) fn may_need_isolating(&self) -> bool {
        self.child.has_transactions() && self.child.position.is_nested
    }

    /// Keeps the child's writes apart in each transaction that it can use, so that a failure takes them
    /// back. Unless it `may_await`, it is ready at once.
    pub(crate) async fn isolate(&mut self, may_await: bool) {
        let scope = self.child.scope_mut();
        if let Some(open) = &mut scope.transactions.0 {
            let checkpoint = scope.checkpoint.insert(open.checkpoint(may_await));
            // What the child leaves in those after a failure is then only the writes of its `rollback`.
            for (start, own) in self.checkpoint.0.iter_mut().zip(&checkpoint.0) {
                start.uses = own.level.map_or(start.uses, |_| u64::MAX);
            }
            // After an error the transaction can only roll back, and each use of it says so.
            let _ = open.open_if_usable(checkpoint).await;
        }
    }

    fn take_back(&mut self) {
        let Self { parent, child, .. } = self;
        background::let_go(child);
        let inserted = child.take_inserted_values();
        let keeps_values = child.has_actions() && !child.position.is_nested;
        if let Some(scope) = &mut *parent.scope {
            let lent = &mut child.plain_scope().values;
            match keeps_values {
                true => scope.values = lent.clone(),
                false => mem::swap(&mut scope.values, lent),
            }
        }
        if child.has_transactions()
            && let Some(mut open) = child.transactions_mut().0.take()
        {
            if self.end == ChildEnd::Dropped {
                open.note_abandoned_statement();
            }
            if self.end == ChildEnd::Stood {
                open.close(&self.checkpoint, Close::Keep);
            } else {
                open.close(&self.checkpoint, Close::Discard);
                if child.position.is_nested {
                    open.note_failed_run(&self.checkpoint);
                }
            }
            parent.transactions_mut().0 = Some(open);
        }
        if let Some(actions) = child.leave(inserted) {
            parent.adopt_actions(actions);
        }
    }
}

impl Drop for ChildRun<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.child.scope.is_some() {
            self.take_back();
        }
    }
}
