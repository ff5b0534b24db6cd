//! Retry, deprecation and telemetry entries, which are the same for sync and async tasks.

use std::sync::Arc;
use std::time::Duration;

use super::retry::Retry;
use crate::chain::gate::Gating;
use crate::context::actions::state::Listener;
use crate::ending::cause::Cause;
use crate::stack::declaration::{Change, Declared, Kind};
use crate::stack::list::{Cons, Entry, Nil};
use crate::{Event, RunContext};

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
    /// How many policies the list has.
    const LEN: usize;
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

    /// One bit for each subscriber whose gate is open, by how many policies follow it.
    #[inline]
    fn subscribers(_task: &T, _cx: &RunContext) -> u64 {
        0
    }

    /// Lets those subscribers hear of unfinished actions, which may come once the task is gone.
    fn enlist(_mask: u64, _cx: &mut RunContext) {}

    /// Tells those subscribers.
    #[inline]
    fn notify(_mask: u64, _event: &Event<'_>) {}
}

impl<T> Policies<T> for Nil {
    const KINDS: u32 = 0;
    const LEN: usize = 0;
}

impl<T, Owner, const N: usize, G, Tail> Policies<T> for Cons<Entry<Owner, N, G>, Tail>
where
    Owner: Policy<N, T> + Declared,
    G: Gating<Owner, N, T>,
    Tail: Policies<T>,
{
    const KINDS: u32 = Tail::KINDS | Entry::<Owner, N>::CHANGE.kind.bit();
    const LEN: usize = Tail::LEN + 1;

    fn retry(task: &T, cx: &RunContext, error: &Cause, timed_out: bool) -> Option<Retry> {
        Tail::retry(task, cx, error, timed_out)
            .or_else(|| Some(Owner::retry(task, cx, error, timed_out)?.of_policy(Tail::LEN)))
    }

    #[inline]
    fn attempt_limit(task: &T, cx: &RunContext) -> Option<Duration> {
        Tail::attempt_limit(task, cx).or_else(|| Owner::attempt_limit(task, cx))
    }

    #[inline]
    fn subscribers(task: &T, cx: &RunContext) -> u64 {
        let listens = Entry::<Owner, N>::CHANGE.kind == Kind::Telemetry && G::allows(task, cx);
        u64::from(listens) << Tail::LEN | Tail::subscribers(task, cx)
    }

    fn enlist(mask: u64, cx: &mut RunContext) {
        let change = Entry::<Owner, N>::CHANGE;
        if mask >> Tail::LEN & 1 == 1 {
            let notify: fn(&Event<'_>) = Owner::notify;
            cx.actions_mut().listen(Listener {
                key: std::ptr::from_ref(change).addr(),
                hear: Arc::new(move |cx, action| notify(&Event::Unfinished { cx, action })),
            });
        }
        Tail::enlist(mask, cx);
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
    fn notify(mask: u64, event: &Event<'_>) {
        if mask >> Tail::LEN & 1 == 1 {
            Owner::notify(event);
        }
        Tail::notify(mask, event);
    }
}
