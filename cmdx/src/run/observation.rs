//! Telling a run's subscribers of its start and its end.

use std::marker::PhantomData;
use std::time::Instant;

use super::owner::RunOwner;
use super::policies::Policies;
use crate::support::clock;
use crate::{Error, Event, RunContext};

/// When a run began, if it has subscribers.
pub(super) struct Observation<T, P>(Option<Instant>, PhantomData<fn(T, P)>);

impl<T, P: Policies<T>> Observation<T, P> {
    #[inline]
    pub(super) fn begin(task: &T, cx: &RunContext) -> Self {
        if !P::OBSERVED {
            return Self(None, PhantomData);
        }
        P::notify(task, &Event::Started { cx });
        Self(Some(clock::now()), PhantomData)
    }

    #[inline]
    pub(super) fn end(&self, task: &T, cx: &RunContext, error: Option<&Error>) {
        if P::OBSERVED
            && let Some(started) = self.0
        {
            let (duration, report) = (
                clock::now().saturating_duration_since(started),
                cx.current_report(),
            );
            let event = match error {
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
            };
            P::notify(task, &event);
        }
    }
}

/// A run that is inside its chain. However it leaves the chain, its subscribers are then set to hear
/// of unfinished actions, which may come after the task is gone.
pub(super) struct InChain<'a, T, P: Policies<T>, O: RunOwner<T>>(&'a mut O, PhantomData<fn(T, P)>);

impl<'a, T, P: Policies<T>, O: RunOwner<T>> InChain<'a, T, P, O> {
    #[inline]
    pub(super) fn new(owner: &'a mut O) -> Self {
        Self(owner, PhantomData)
    }

    #[inline]
    pub(super) fn parts(&mut self) -> (&mut T, &mut RunContext) {
        self.0.parts()
    }
}

impl<T, P: Policies<T>, O: RunOwner<T>> Drop for InChain<'_, T, P, O> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn drop(&mut self) {
        let (task, cx) = self.0.parts();
        if P::OBSERVED && cx.has_actions() {
            P::enlist(task, cx);
        }
    }
}
