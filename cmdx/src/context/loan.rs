//! The contexts of nested runs, concurrent steps and actions.

use std::mem::{self, ManuallyDrop};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use super::actions::Bequest;
use super::transactions::Levels;
use super::values::Values;
use super::watch::Shield;
use super::{Place, RunContext, Scope, SpareScope, pool};
use crate::Outcome;

impl RunContext {
    /// A context in this one's chain, with its limits but none of its values.
    #[inline(always)]
    fn child(&mut self) -> Self {
        // Under a context that is in no run, each run is an outermost one.
        let is_nested = !self.task_name().is_empty();
        let is_awaited = is_nested && self.place.is_awaited;
        let scope = self.scope.as_deref().map(|own| self.bind(own, is_nested));
        Self {
            report: self.report.child(),
            place: Place {
                is_nested,
                is_awaited,
            },
            scope: SpareScope::new(scope),
            ..Self::new()
        }
    }

    /// The scope of a child.
    #[inline(never)]
    fn bind(&self, own: &Scope, is_nested: bool) -> Box<Scope> {
        let mut scope = pool::take();
        scope.has_more_than_values = true;
        (scope.depth, scope.limits) = (own.depth + 1, self.inherited_limits());
        scope.injector = own.injector.clone();
        if is_nested && self.has_live_deadline() {
            (scope.observers, scope.inherited_deadline) = (own.observers.clone(), self.deadline());
        }
        scope
    }

    /// The context of a concurrent step.
    pub(crate) fn branch(&mut self) -> Self {
        let mut branch = self.child();
        if let (Some(own), Some(scope)) = (&*self.scope, &mut *branch.scope) {
            scope.values = own.values.clone();
            scope.transactions = own.transactions.stand_ins();
        }
        branch
    }

    /// What a run that has its own copy of the values leaves to its parent.
    pub(crate) fn leave_branch(&mut self) -> Option<Bequest> {
        let scope = self.scope.as_mut()?;
        let inserted = match scope.depth.checked_sub(1) {
            Some(parent) => scope.values.split_deeper(parent),
            None => mem::take(&mut scope.values),
        };
        self.leave(inserted)
    }

    fn leave(&mut self, inserted: Values) -> Option<Bequest> {
        if self.place.is_nested || !self.has_actions() {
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
        lent.report = self.report.child();
        lent.place = Place {
            is_nested: true,
            ..self.place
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
        if let Some(bequest) = lent.bequeath(inserted) {
            self.inherit(bequest);
        }
    }

    /// Waits until a nested async run may start.
    ///
    /// Past the deadline it is pending once, so that a parent which awaits only nested runs can be
    /// cancelled. And what an abandoned run left to undo is undone first.
    pub(crate) fn poll_turn(&mut self, turn: &mut Turn, waker: &mut Context<'_>) -> Poll<()> {
        if !mem::replace(&mut turn.has_begun, true) && self.show_lateness() {
            waker.waker().wake_by_ref();
            return Poll::Pending;
        }
        turn.shield = self.shield();
        self.poll_actions(waker)
    }
}

/// The state of [`RunContext::poll_turn`], and then the nested run's shield.
pub(crate) struct Turn {
    has_begun: bool,
    shield: Shield,
}

impl Turn {
    pub(crate) const NEW: Self = Self {
        has_begun: false,
        shield: Shield::NONE,
    };
}

/// Lends the parent's values to a child, and returns them on a panic or a dropped future too.
pub(crate) struct Loan<'a> {
    pub(crate) parent: &'a mut RunContext,
    pub(crate) child: RunContext,
    /// Set once the values have been lent.
    levels: Option<Levels>,
    has_ended: bool,
    turn: Turn,
}

impl<'a> Loan<'a> {
    #[inline(always)]
    pub(crate) fn new(parent: &'a mut RunContext) -> Self {
        Self {
            child: parent.child(),
            parent,
            levels: None,
            has_ended: false,
            turn: Turn::NEW,
        }
    }

    /// For a sync child.
    #[inline]
    pub(crate) fn start(&mut self) {
        if self.parent.has_actions() {
            self.parent.run_actions_blocking();
        }
        self.lend();
    }

    /// For an async child.
    #[inline(always)]
    pub(crate) fn poll_start(&mut self, waker: &mut Context<'_>) -> Poll<()> {
        if self.parent.scope.is_some() {
            ready!(self.parent.poll_turn(&mut self.turn, waker));
            self.lend();
        }
        Poll::Ready(())
    }

    #[inline]
    fn lend(&mut self) {
        if let Some(parent) = &mut *self.parent.scope {
            self.levels = Some(parent.transactions.levels(true));
            let child = self.child.scope_mut();
            child.depth = parent.depth + 1;
            mem::swap(&mut child.values, &mut parent.values);
            child.transactions = mem::take(&mut parent.transactions);
        }
    }

    #[inline]
    pub(crate) fn end(&mut self) {
        self.has_ended = true;
    }

    /// After a run that was settled, in place of its drop. [`into_outcome`](Self::into_outcome)
    /// must follow.
    #[inline(always)]
    pub(crate) fn repay(&mut self) {
        // A child with no scope was lent nothing, and holds no shield.
        if self.child.scope.is_some() {
            self.repay_in_full();
        }
    }

    #[inline(never)]
    fn repay_in_full(&mut self) {
        self.end();
        self.take_back();
        (self.child.scope, self.levels, self.turn) = (SpareScope::new(None), None, Turn::NEW);
    }

    /// With no call in it, it moves only what it must.
    #[inline(always)]
    pub(crate) fn into_outcome<T>(self, task: T) -> Outcome<T> {
        ManuallyDrop::new(self).child.take_outcome(task)
    }

    fn take_back(&mut self) {
        let (Some(levels), Some(parent)) = (&self.levels, &mut *self.parent.scope) else {
            return self
                .child
                .leave_branch()
                .into_iter()
                .for_each(|bequest| self.parent.inherit(bequest));
        };
        let has_actions = self.child.has_actions() && !self.child.place.is_nested;
        let child: &mut Scope = self.child.scope_mut();
        let inserted = child.values.split_deeper(parent.depth);
        if has_actions {
            parent.values = child.values.clone();
        } else {
            mem::swap(&mut parent.values, &mut child.values);
        }
        parent.transactions = mem::take(&mut child.transactions);
        parent.has_more_than_values |= !parent.transactions.0.is_empty();
        if self.has_ended {
            parent.transactions.keep(levels);
        } else {
            parent.transactions.note_busy();
            parent.transactions.roll_back(levels);
        }
        if let Some(bequest) = self.child.leave(inserted) {
            self.parent.inherit(bequest);
        }
    }
}

impl Drop for Loan<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.child.scope.is_some() {
            self.take_back();
        }
    }
}
