//! The contexts of nested runs, concurrent steps and actions.

use std::future::poll_fn;
use std::mem::{self};
use std::sync::Arc;
use std::task::Poll;

use super::actions::ChildActions;
use super::progress::CancelGuard;
use super::transactions::SavepointDepths;
use super::values::Values;
use super::{Position, RunContext, Scope};

impl RunContext {
    /// Puts a new context in this one's chain, with its limits but none of its values.
    #[inline]
    fn adopt(&mut self, child: &mut Self) {
        // Under a context that is in no run, each run is an outermost one.
        let is_nested = !self.task_name().is_empty();
        child.position = Position {
            is_nested,
            is_awaited: is_nested & self.position.is_awaited,
        };
        self.report.adopt(&mut child.report);
        let Some(own) = self.scope.as_deref() else {
            return;
        };
        let scope = child.scope_mut();
        (scope.depth, scope.times) = (own.depth + 1, self.times_of_child());
        scope.injector = own.injector.clone();
        if is_nested && self.has_live_deadline() {
            scope.observers.clone_from(&own.observers);
        }
    }

    /// The context of a concurrent step.
    pub(crate) fn branch(&mut self) -> Self {
        let mut branch = Self::new();
        self.adopt(&mut branch);
        if let (Some(own), Some(scope)) = (&*self.scope, &mut *branch.scope) {
            scope.values = own.values.clone();
            scope.transactions = own.transactions.stand_ins();
        }
        branch
    }

    /// What a run that has its own copy of the values leaves to its parent.
    pub(crate) fn leave_branch(&mut self) -> Option<ChildActions> {
        let scope = self.scope.as_mut()?;
        let inserted = match scope.depth.checked_sub(1) {
            Some(parent) => scope.values.split_deeper(parent),
            None => mem::take(&mut scope.values),
        };
        self.leave(inserted)
    }

    fn leave(&mut self, inserted: Values) -> Option<ChildActions> {
        if self.position.is_nested || !self.has_actions() {
            return self.bequeath(inserted);
        }
        let depth = self.depth();
        self.scope_mut().values.extend(&inserted, depth);
        mem::take(self).abandon();
        None
    }

    /// A context that is in no run, for a task that is an action. It `shares` the values, or else
    /// has them until it is [reclaimed](Self::reclaim_from_action).
    pub(super) fn lend_to_action(&mut self, inserted: &[Arc<Values>], shares: bool) -> Self {
        let mut lent = Self::new();
        self.report.adopt(&mut lent.report);
        lent.position = Position {
            is_nested: true,
            ..self.position
        };
        let (own, scope) = (self.scope_mut(), lent.scope_mut());
        scope.depth = own.depth + 1;
        scope.values = if shares {
            own.values.clone()
        } else {
            mem::take(&mut own.values)
        };
        scope.has_borrowed_values = !shares;
        inserted
            .iter()
            .rev()
            .for_each(|values| scope.values.extend(values, scope.depth));
        let stand_ins = own.transactions.stand_ins();
        scope.transactions = mem::replace(&mut own.transactions, stand_ins);
        lent
    }

    pub(super) fn reclaim_from_action(&mut self, mut lent: Self) {
        let (own, scope) = (self.scope_mut(), lent.scope_mut());
        let inserted = scope.values.split_deeper(scope.depth - 1);
        if scope.has_borrowed_values {
            own.values = mem::take(&mut scope.values);
        }
        own.transactions.reclaim(mem::take(&mut scope.transactions));
        if let Some(actions) = lent.bequeath(inserted) {
            self.inherit(actions);
        }
    }

    /// Waits until a nested async run may start, and gives the cancel_guard to hold while it runs.
    ///
    /// Past the deadline it is pending once, so that a parent which awaits only nested runs can be
    /// cancelled. And what an abandoned run left to undo is undone first.
    pub(crate) fn take_turn(&mut self) -> impl Future<Output = CancelGuard> + Send {
        let (mut has_begun, mut cancel_guard) = (false, None);
        poll_fn(move |waker| {
            if !mem::replace(&mut has_begun, true) && self.show_lateness() {
                waker.waker().wake_by_ref();
                return Poll::Pending;
            }
            let held = cancel_guard.take().unwrap_or_else(|| self.cancel_guard());
            if self.poll_actions(waker).is_ready() {
                return Poll::Ready(held);
            }
            cancel_guard = Some(held);
            Poll::Pending
        })
    }

    /// [`take_turn`](Self::take_turn) for a sync run.
    #[inline]
    pub(crate) fn take_turn_blocking(&mut self) {
        if self.has_actions() {
            self.run_actions_blocking();
        }
    }
}

/// Lends the parent's values to a child, and returns them on a panic or a dropped future too.
pub(crate) struct ChildRun<'a> {
    pub(crate) parent: &'a mut RunContext,
    pub(crate) child: RunContext,
}

/// What a child's scope notes once the values have been lent to it.
pub(super) struct Terms {
    levels: SavepointDepths,
    has_ended: bool,
}

impl<'a> ChildRun<'a> {
    /// Starts a child of `parent`, whose turn has come.
    #[inline]
    pub(crate) fn new(parent: &'a mut RunContext) -> Self {
        let mut child = RunContext::new();
        parent.adopt(&mut child);
        if let (Some(parent), Some(child)) = (&mut *parent.scope, &mut *child.scope) {
            child.loan = Some(Terms {
                levels: parent.transactions.levels(true),
                has_ended: false,
            });
            mem::swap(&mut child.values, &mut parent.values);
            child.transactions = mem::take(&mut parent.transactions);
        }
        Self { parent, child }
    }

    #[inline]
    pub(crate) fn end(&mut self) {
        if let Some(terms) = self.child.scope.as_mut().and_then(|own| own.loan.as_mut()) {
            terms.has_ended = true;
        }
    }

    fn take_back(&mut self) {
        let terms = self.child.any_scope().loan.take();
        let (Some(Terms { levels, has_ended }), Some(parent)) = (terms, &mut *self.parent.scope)
        else {
            return self
                .child
                .leave_branch()
                .into_iter()
                .for_each(|actions| self.parent.inherit(actions));
        };
        let has_actions = self.child.has_actions() && !self.child.position.is_nested;
        let child: &mut Scope = self.child.scope_mut();
        let inserted = child.values.split_deeper(parent.depth);
        if has_actions {
            parent.values = child.values.clone();
        } else {
            mem::swap(&mut parent.values, &mut child.values);
        }
        parent.transactions = mem::take(&mut child.transactions);
        parent.has_more_than_values |= !parent.transactions.0.is_empty();
        if has_ended {
            parent.transactions.keep(&levels);
        } else {
            parent.transactions.note_busy();
            parent.transactions.roll_back(&levels);
        }
        if let Some(actions) = self.child.leave(inserted) {
            self.parent.inherit(actions);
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
