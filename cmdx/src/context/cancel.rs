//! Cancelling async code at a deadline.
//!
//! A run is cancelled as far inside as it can be, so that it still cleans up. A nested run cancels
//! itself, and then its parent's `work` is cancelled. Layers are cancelled only if `work` has not
//! been reached.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};

use super::RunContext;
use super::inbox::Inbox;
use super::progress::{Progress, Stage};
use crate::Flow;
use crate::ending::value::Returned;
use crate::ending::work_result::WorkResult;
use crate::support::clock::Alarm;
use crate::support::cold_option::ColdOption;

/// Where a [`CancelAtDeadline`] keeps the alarm that wakes it.
pub trait AlarmSource: Send {
    /// Whether the alarm follows the deadlines that [`RunContext::set_deadline`] sets.
    const FOLLOWS_THE_RUN: bool = false;

    /// The alarm, if there is one.
    fn alarm(&mut self, progress: &Progress) -> Option<Pin<&mut Alarm>>;
}

/// The alarm around a whole run, which is made when the run first waits under a deadline.
pub(crate) struct RunAlarm(ColdOption<Pin<Box<Alarm>>>);

impl AlarmSource for RunAlarm {
    const FOLLOWS_THE_RUN: bool = true;

    fn alarm(&mut self, progress: &Progress) -> Option<Pin<&mut Alarm>> {
        if let Some(deadline) = progress.new_deadline() {
            *self.0 = deadline.map(Alarm::boxed);
        }
        self.0.as_mut().map(Pin::as_mut)
    }
}

/// The alarm of a time limit, which the limit's own future holds with no allocation.
impl AlarmSource for Pin<&mut Alarm> {
    #[inline]
    fn alarm(&mut self, _: &Progress) -> Option<Pin<&mut Alarm>> {
        Some(self.as_mut())
    }
}

/// The alarm of one attempt at `work`, which has one only under a retry's `timeout:`.
pub(crate) struct AttemptAlarm(ColdOption<Pin<Box<Alarm>>>);

impl AlarmSource for AttemptAlarm {
    fn alarm(&mut self, _: &Progress) -> Option<Pin<&mut Alarm>> {
        self.0.as_mut().map(Pin::as_mut)
    }
}

/// Cancels a future at the run's deadline.
pub struct CancelAtDeadline<A> {
    /// This is `None` while the run has had no deadline.
    progress: ColdOption<Arc<Progress>>,
    source: A,
}

impl RunContext {
    /// For the future of a whole run.
    #[inline]
    pub(crate) fn cancel_run(&mut self) -> CancelAtDeadline<RunAlarm> {
        self.position.is_cancellable = true;
        CancelAtDeadline {
            progress: ColdOption::new(self.has_deadline().then(|| self.show_first_deadline())),
            source: RunAlarm(ColdOption::new(None)),
        }
    }

    /// For the future inside a time limit, whose alarm this is.
    #[inline]
    pub(crate) fn cancel_limited<'a>(
        &mut self,
        alarm: Pin<&'a mut Alarm>,
    ) -> CancelAtDeadline<Pin<&'a mut Alarm>> {
        CancelAtDeadline {
            progress: ColdOption::new(Some(self.share_progress())),
            source: alarm,
        }
    }

    /// For the future of `work`. Unless it `has_own_limit`, it relies on an alarm further out.
    #[inline]
    pub(crate) fn cancel_work(&mut self, has_own_limit: bool) -> CancelAtDeadline<AttemptAlarm> {
        let alarm = self.deadline().filter(|_| has_own_limit).map(Alarm::boxed);
        CancelAtDeadline {
            progress: ColdOption::new(self.has_deadline().then(|| self.share_progress())),
            source: AttemptAlarm(ColdOption::new(alarm)),
        }
    }
}

impl<A: AlarmSource> CancelAtDeadline<A> {
    /// Wraps layers, which are cancelled only until they reach `work`.
    #[inline]
    pub(crate) fn on_layers<F>(self, future: F) -> Cancellable<F, A, Layers> {
        Cancellable {
            part: Layers,
            cancel: self,
            future,
        }
    }

    /// Wraps `work`.
    #[inline]
    pub(crate) fn on_work<F>(self, future: F) -> Cancellable<F, A, Work> {
        Cancellable {
            part: Work,
            cancel: self,
            future,
        }
    }

    /// Whether a pending future at this stage is to be cancelled now.
    #[inline(never)]
    fn is_due(&mut self, stage: Stage, waker: &mut Context<'_>) -> bool {
        let Some(progress) = self.progress.as_deref() else {
            return false;
        };
        let alarm = self.source.alarm(progress);
        // No alarm further out rings before this one, unless a deadline has been set since.
        let rings_first =
            alarm.is_some() && (A::FOLLOWS_THE_RUN || !progress.has_deadline.load(Relaxed));
        let has_rung = alarm.is_some_and(|alarm| alarm.poll(waker).is_ready());
        if stage == Stage::AtWork && !rings_first {
            progress.work.register(waker.waker());
        }
        if has_rung && !progress.is_late.swap(true, Relaxed) {
            progress.work.wake();
        }
        progress.cancels(stage)
    }
}

/// The part of a run that a [`Cancellable`] wraps.
pub(crate) trait Part {
    /// The only stage at which the part is cancelled.
    const STAGE: Stage;
}

pub(crate) struct Layers;

impl Part for Layers {
    const STAGE: Stage = Stage::BeforeWork;
}

pub(crate) struct Work;

impl Part for Work {
    const STAGE: Stage = Stage::AtWork;
}

/// What a [`Cancellable`] future gave.
pub struct Completion {
    /// This is `None` if the future was cancelled at the deadline.
    pub(crate) flow: Option<Flow>,
    pub(crate) value: Returned,
}

pin_project_lite::pin_project! {
    /// A future that ends early at the run's deadline.
    pub(crate) struct Cancellable<F, A, P> {
        part: P,
        cancel: CancelAtDeadline<A>,
        #[pin]
        future: F,
    }
}

impl<F: Future<Output: WorkResult>, A: AlarmSource, P: Part> Future for Cancellable<F, A, P> {
    type Output = Completion;

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn poll(self: Pin<&mut Self>, waker: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let inbox = Inbox::open(A::FOLLOWS_THE_RUN);
        let polled = this.future.poll(waker);
        if let Some(progress) = inbox.close() {
            this.cancel.progress.get_or_insert(progress);
        }
        if let Poll::Ready(output) = polled {
            let (flow, value) = output.erase();
            let flow = Some(flow);
            return Poll::Ready(Completion { flow, value });
        }
        if this.cancel.progress.is_some() && this.cancel.is_due(P::STAGE, waker) {
            let (flow, value) = (None, Returned::NONE);
            return Poll::Ready(Completion { flow, value });
        }
        Poll::Pending
    }
}
