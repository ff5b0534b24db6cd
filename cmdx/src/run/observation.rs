//! Telling a run's subscribers what happens in it.

use std::time::Duration;

use super::policies::Policies;
use crate::context::subscribers::Subscribers;
use crate::support::clock;
use crate::{Error, Event, RunContext};

/// Asks each subscriber's gate, for the whole run, and tells of its start.
#[inline]
pub(super) fn started<T, P: Policies<T>>(task: &T, cx: &mut RunContext) {
    if P::OBSERVED
        && let mask @ 1.. = P::subscribers(task, cx)
    {
        cx.set_subscribers(Subscribers {
            mask,
            started: clock::now(),
            have_heard_end: false,
            enlist: P::enlist,
            abandoned: abandoned::<T, P>,
        });
        P::notify(mask, &Event::Started { cx });
    }
}

/// Tells the subscribers that heard of the run's start.
#[inline]
pub(super) fn emit<T, P: Policies<T>>(event: &Event<'_>) {
    if P::OBSERVED
        && let Some(subscribers) = event.context().subscribers()
    {
        P::notify(subscribers.mask, event);
    }
}

pub(super) fn rolled_back<T, P: Policies<T>>(cx: &RunContext) {
    emit::<T, P>(&Event::RolledBack { cx });
}

/// Tells of the end of a run that has a result, or this error.
#[inline]
pub(super) fn ended<T, P: Policies<T>>(cx: &mut RunContext, error: Option<&Error>) {
    if P::OBSERVED
        && let Some(&subscribers) = cx.subscribers()
    {
        cx.set_subscribers(Subscribers {
            have_heard_end: true,
            ..subscribers
        });
        let (cx, report, duration) = (&*cx, cx.current_report(), subscribers.elapsed());
        emit::<T, P>(&match error {
            None => Event::Executed {
                cx,
                report,
                duration,
            },
            Some(error) => Event::Raised {
                cx,
                error,
                duration,
            },
        });
    }
}

fn abandoned<T, P: Policies<T>>(
    mask: u64,
    cx: &RunContext,
    committed: Option<bool>,
    duration: Duration,
) {
    P::notify(
        mask,
        &Event::Abandoned {
            cx,
            committed,
            duration,
        },
    );
}
