//! Telling a run's subscribers of its start and its end.

use std::marker::PhantomData;
use std::time::Instant;

use super::policies::Policies;
use crate::run::owner::RunOwner;
use crate::stack::declaration::Declaration;
use crate::support::clock;
use crate::{Error, Event, RunContext};

/// When a run began, if it has subscribers.
pub(super) struct Observation<T, P>(Option<Instant>, PhantomData<fn(T, P)>);

impl<T, P: Policies<T>> Observation<T, P> {
    const NONE: Self = Self(None, PhantomData);

    #[inline]
    pub(super) fn begin(task: &T, cx: &RunContext) -> Self {
        if !P::OBSERVED {
            return Self::NONE;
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

/// A run in its chain. However it leaves that, its subscribers will hear of unfinished actions.
pub(super) struct Enlisting<'a, T, P: Policies<T>>(
    pub(super) &'a mut T,
    pub(super) &'a mut RunContext,
    pub(super) PhantomData<fn(P)>,
);

impl<T, P: Policies<T>> Drop for Enlisting<'_, T, P> {
    #[inline(always)]
    fn drop(&mut self) {
        if P::OBSERVED && self.1.has_actions() {
            P::enlist(self.0, self.1);
        }
    }
}

/// Both of those for an async run, around its host.
pub(super) struct Observed<T, P: Policies<T>, H: RunOwner<T>> {
    host: Option<H>,
    /// Kept here, since the drop needs it.
    local: Option<H::Local>,
    observation: Observation<T, P>,
    is_in_chain: bool,
}

const HELD: &str = "the host is taken only as its run ends";

impl<T, P: Policies<T>, H: RunOwner<T>> Observed<T, P, H> {
    #[inline]
    pub(super) fn new(host: H) -> Self {
        Self {
            host: Some(host),
            local: None,
            observation: Observation::NONE,
            is_in_chain: false,
        }
    }

    #[inline]
    fn inner(&mut self) -> (&mut H, &mut H::Local) {
        (self.host.as_mut().zip(self.local.as_mut())).expect(HELD)
    }

    #[inline]
    fn inner_parts(&mut self) -> (&mut T, &mut RunContext) {
        let (host, local) = self.inner();
        host.parts(local)
    }

    #[inline]
    fn end(&mut self, error: Option<&Error>) {
        let observation = std::mem::replace(&mut self.observation, Observation::NONE);
        let (task, cx) = self.inner_parts();
        observation.end(task, cx, error);
    }
}

impl<T, P: Policies<T>, H: RunOwner<T>> RunOwner<T> for Observed<T, P, H> {
    type Output = H::Output;
    type Local = ();

    #[inline(always)]
    fn local(&mut self) {}

    #[inline]
    fn begin(&mut self, (): &mut (), task: &'static Declaration) {
        self.local = self.host.as_mut().map(H::local);
        let (host, local) = self.inner();
        host.begin(local, task);
        let (task, cx) = host.parts(local);
        (self.observation, self.is_in_chain) = (Observation::begin(task, cx), true);
    }

    #[inline]
    fn parts(&mut self, (): &mut ()) -> (&mut T, &mut RunContext) {
        self.inner_parts()
    }

    #[inline]
    fn leave_chain(&mut self) {
        if std::mem::take(&mut self.is_in_chain) {
            let (task, cx) = self.inner_parts();
            drop(Enlisting::<T, P>(task, cx, PhantomData));
        }
    }

    #[inline]
    fn wind_up(&mut self, (): &mut ()) {
        self.end(None);
        let (host, local) = self.inner();
        host.wind_up(local);
    }

    #[inline]
    fn finish(mut self, (): (), result: Result<(), Error>) -> H::Output {
        if let Err(error) = &result {
            self.end(Some(error));
        }
        let (host, local) = self.host.take().zip(self.local.take()).expect(HELD);
        host.finish(local, result)
    }
}

impl<T, P: Policies<T>, H: RunOwner<T>> Drop for Observed<T, P, H> {
    #[inline]
    fn drop(&mut self) {
        self.leave_chain();
    }
}
