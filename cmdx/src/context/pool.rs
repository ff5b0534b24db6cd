//! Each thread keeps a few emptied scopes, so that a deadline or a typed value needs no allocation.

use std::cell::{Cell, RefCell};

use super::Scope;
use super::cancel::Progress;
use crate::support::cold_option::{Dispose, drop_cold};

/// How many scopes a thread keeps.
const KEPT: usize = 8;

thread_local! {
    static LAST: Cell<Option<Box<Scope>>> = const { Cell::new(None) };
    #[expect(clippy::vec_box, reason = "the boxes are what is kept")]
    static OTHERS: RefCell<Vec<Box<Scope>>> = const { RefCell::new(Vec::new()) };
}

/// An empty scope.
#[inline]
pub(super) fn take() -> Box<Scope> {
    let reused = LAST.try_with(Cell::take).ok().flatten();
    reused.unwrap_or_else(take_another)
}

#[inline(never)]
fn take_another() -> Box<Scope> {
    let reused = OTHERS.try_with(|others| others.borrow_mut().pop());
    reused.ok().flatten().unwrap_or_default()
}

/// Empties a scope, and keeps it.
pub(super) struct Pooled;

impl Dispose<Box<Scope>> for Pooled {
    #[inline(never)]
    fn dispose(mut scope: Box<Scope>) {
        // A user's `Drop` may run a task, so all are done before the pool is touched.
        if !scope.values.is_empty() {
            scope.values.empty();
        }
        if scope.has_more_than_values {
            scope.empty_the_rest();
        }
        if let Ok(Some(earlier)) = LAST.try_with(|last| last.replace(Some(scope))) {
            keep_another(earlier);
        }
    }
}

#[inline(never)]
fn keep_another(scope: Box<Scope>) {
    let _ = OTHERS.try_with(|others| {
        let mut others = others.borrow_mut();
        if others.len() + 1 < KEPT {
            others.push(scope);
        }
    });
}

impl Scope {
    /// It names every field, so that a new one cannot pass from one run to the next unnoticed.
    #[inline]
    fn empty_the_rest(&mut self) {
        let Self {
            values: _,
            has_more_than_values,
            depth,
            has_borrowed_values,
            loan,
            limits,
            undo_cutoff,
            progress,
            idle_progress,
            actions,
            attempt,
            transactions,
            rollback,
            observers,
            inherited_deadline,
            injector,
            raised,
            unsettled,
        } = self;
        (
            *has_more_than_values,
            *depth,
            *has_borrowed_values,
            *limits,
            *undo_cutoff,
            *rollback,
            *inherited_deadline,
        ) = Default::default();
        if let Some(mut used) = progress.take() {
            match Progress::reset(&mut used) && idle_progress.is_none() {
                true => std::mem::forget(idle_progress.replace(used)),
                false => drop_cold(used),
            }
        }
        // One test, since the drop of a `None` is a call too.
        if actions.is_some()
            | loan.is_some()
            | attempt.is_some()
            | !transactions.0.is_empty()
            | !observers.is_empty()
            | injector.is_some()
            | raised.is_some()
            | unsettled.is_some()
        {
            self.empty_what_owns();
        }
    }

    #[inline(never)]
    fn empty_what_owns(&mut self) {
        (self.actions, self.loan, self.attempt) = (None, None, None);
        self.transactions.0.clear();
        self.observers.clear();
        (self.injector, self.raised, self.unsettled) = (None, None, None);
    }
}
