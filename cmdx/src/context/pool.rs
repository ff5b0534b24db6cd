//! Each thread keeps a few emptied scopes, so that a deadline or a typed value needs no allocation.

use std::cell::Cell;
use std::sync::Arc;

use super::Scope;
use crate::support::spare::Dispose;

/// How many scopes a thread keeps.
const KEPT: u8 = 8;

thread_local! {
    static IDLE: Cell<Option<Box<Scope>>> = const { Cell::new(None) };
}

/// An idle scope's place in its thread's list.
#[derive(Default)]
pub(super) struct Link {
    next: Option<Box<Scope>>,
    /// How many follow it.
    behind: u8,
}

/// An empty scope.
#[inline(never)]
pub(super) fn take() -> Box<Scope> {
    let reused = IDLE.try_with(|idle| {
        let mut scope = idle.take()?;
        idle.set(scope.link.next.take());
        Some(scope)
    });
    reused.ok().flatten().unwrap_or_default()
}

/// Empties a scope, and keeps it.
pub(super) struct Pooled;

impl Dispose<Box<Scope>> for Pooled {
    #[inline(never)]
    fn dispose(scope: Option<Box<Scope>>) {
        let Some(mut scope) = scope else { return };
        // A user's `Drop` may run a task, so all are done before the list is touched.
        scope.empty();
        let _ = IDLE.try_with(|idle| {
            let next = idle.take();
            let behind = next.as_ref().map_or(0, |next| next.link.behind + 1);
            if behind >= KEPT {
                return idle.set(next);
            }
            scope.link = Link { next, behind };
            idle.set(Some(scope));
        });
    }
}

impl Scope {
    /// It names every field, so that a new one cannot pass from one run to the next unnoticed.
    #[inline]
    fn empty(&mut self) {
        let Self {
            values,
            idle_values,
            depth,
            has_borrowed_values,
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
            link: _,
        } = self;
        values.empty_into(idle_values);
        (
            *depth,
            *has_borrowed_values,
            *limits,
            *undo_cutoff,
            *rollback,
            *inherited_deadline,
        ) = Default::default();
        if let Some(mut used) = progress.take()
            && let Some(unwatched) = Arc::get_mut(&mut used)
        {
            *unwatched = Default::default();
            *idle_progress = Some(used);
        }
        clear(actions);
        clear(attempt);
        if !transactions.0.is_empty() {
            transactions.0.clear();
        }
        observers.clear();
        clear(injector);
        clear(raised);
        clear(unsettled);
    }
}

/// Tests first, since the drop of a `None` is a call too.
#[inline(always)]
fn clear<V>(slot: &mut Option<V>) {
    if slot.is_some() {
        *slot = None;
    }
}
