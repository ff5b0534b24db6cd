//! Each thread keeps a few emptied scopes, so that a deadline or a typed value needs no allocation.

use super::Scope;
use crate::support::cold_option::Dispose;
use crate::support::pool::Pool;

thread_local! {
    static POOL: Pool<Box<Scope>> = const { Pool::new() };
}

/// An empty scope.
#[inline]
pub(super) fn take() -> Box<Scope> {
    POOL.try_with(Pool::take).ok().flatten().unwrap_or_default()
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
        let _ = POOL.try_with(|pool| pool.keep(scope));
    }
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
            times,
            actions,
            attempt,
            transactions,
            rollback,
            observers,
            injector,
            raised,
            unsettled,
        } = self;
        (
            *has_more_than_values,
            *depth,
            *has_borrowed_values,
            *times,
            *rollback,
        ) = Default::default();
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
