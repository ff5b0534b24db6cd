//! Retry, deprecation and telemetry entries, which are the same for sync and async tasks.

use std::sync::Arc;
use std::time::Duration;

use super::retry::Retry;
use crate::chain::gate::Gating;
use crate::context::actions::state::Listener;
use crate::ending::cause::Cause;
use crate::stack::declaration::{Change, Declared, Kind};
use crate::stack::list::{Cons, Entry, Nil};
use crate::{ErrorKind, Event, Flow, RunContext};

/// The code of a block's change `N`, as a policy. It overrides the item for its kind.
pub trait Policy<const N: usize, T> {
    /// For a deprecation: `error` rather than `warn`.
    const FORBIDS: bool = false;

    /// The retry settings, if they apply to this error.
    fn retry(_task: &T, _cx: &RunContext, _error: &Cause, _timed_out: bool) -> Option<Retry> {
        None
    }

    /// The time that each attempt has.
    #[inline]
    fn attempt_limit(_task: &T, _cx: &RunContext) -> Option<Duration> {
        None
    }

    /// Tells a subscriber.
    fn notify(_event: &Event<'_>) {}
}

/// A list of policies. Among retries, and among deprecations, the latest that applies decides.
pub trait Policies<T> {
    /// One bit for each kind of policy in the list.
    const KINDS: u32;
    /// Whether the list has a retry policy.
    const RETRIES: bool = Self::KINDS & Kind::Retry.bit() != 0;
    /// Whether the list has a subscriber.
    const OBSERVED: bool = Self::KINDS & Kind::Telemetry.bit() != 0;

    /// The retry settings that apply to this error.
    fn retry(_task: &T, _cx: &RunContext, _error: &Cause, _timed_out: bool) -> Option<Retry> {
        None
    }

    /// The time that each attempt has.
    #[inline]
    fn attempt_limit(_task: &T, _cx: &RunContext) -> Option<Duration> {
        None
    }

    /// The deprecation that applies, and whether it forbids the run.
    fn deprecation(_task: &T, _cx: &RunContext) -> Option<(&'static Change, bool)> {
        None
    }

    /// Lets every subscriber hear of unfinished actions, which may come once the task is gone.
    fn enlist(_task: &T, _cx: &mut RunContext) {}

    /// Tells every subscriber.
    #[inline]
    fn notify(_task: &T, _event: &Event<'_>) {}
}

impl<T> Policies<T> for Nil {
    const KINDS: u32 = 0;
}

impl<T, Owner, const N: usize, G, Tail> Policies<T> for Cons<Entry<Owner, N, G>, Tail>
where
    Owner: Policy<N, T> + Declared,
    G: Gating<Owner, N, T>,
    Tail: Policies<T>,
{
    const KINDS: u32 = Tail::KINDS | Entry::<Owner, N>::CHANGE.kind.bit();

    fn retry(task: &T, cx: &RunContext, error: &Cause, timed_out: bool) -> Option<Retry> {
        Tail::retry(task, cx, error, timed_out).or_else(|| Owner::retry(task, cx, error, timed_out))
    }

    #[inline]
    fn attempt_limit(task: &T, cx: &RunContext) -> Option<Duration> {
        Tail::attempt_limit(task, cx).or_else(|| Owner::attempt_limit(task, cx))
    }

    fn enlist(task: &T, cx: &mut RunContext) {
        let change = Entry::<Owner, N>::CHANGE;
        if change.kind == Kind::Telemetry && G::allows(task, cx) {
            let notify: fn(&Event<'_>) = Owner::notify;
            cx.actions_mut().listen(Listener {
                key: std::ptr::from_ref(change).addr(),
                hear: Arc::new(move |cx, action| notify(&Event::Unfinished { cx, action })),
            });
        }
        Tail::enlist(task, cx);
    }

    #[inline]
    fn deprecation(task: &T, cx: &RunContext) -> Option<(&'static Change, bool)> {
        Tail::deprecation(task, cx).or_else(|| {
            let change = Entry::<Owner, N>::CHANGE;
            let applies = change.kind == Kind::Deprecation && G::allows(task, cx);
            applies.then_some((change, Owner::FORBIDS))
        })
    }

    #[inline]
    fn notify(task: &T, event: &Event<'_>) {
        if Entry::<Owner, N>::CHANGE.kind == Kind::Telemetry && G::allows(task, event.context()) {
            Owner::notify(event);
        }
        Tail::notify(task, event);
    }
}

#[inline]
pub(super) fn deprecate<T, P: Policies<T>>(task: &T, cx: &mut RunContext) -> Flow {
    if const { P::KINDS & Kind::Deprecation.bit() == 0 } {
        return Ok(());
    }
    let Some((change, forbids)) = P::deprecation(task, cx) else {
        return Ok(());
    };
    P::notify(task, &Event::Deprecated { cx });
    if forbids {
        return Err(cx.break_rule(ErrorKind::Deprecated, change));
    }
    warn(cx.task_name());
    Ok(())
}

fn warn(task: &str) {
    #[cfg(feature = "tracing")]
    if tracing::enabled!(tracing::Level::WARN) {
        return tracing::warn!(task, "task is deprecated");
    }
    eprintln!("warning: the task {task} is deprecated");
}
