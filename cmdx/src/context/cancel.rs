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
    progress: Arc<Progress>,
    source: A,
}

impl CancelAtDeadline<RunAlarm> {
    /// For the future of a whole run.
    #[inline]
    pub(crate) fn of_run(cx: &mut RunContext) -> Self {
        let cancel = Self::new(cx, RunAlarm(ColdOption::new(None)));
        if cx.deadline().is_some() {
            cx.publish_deadline();
        }
        cancel
    }
}

impl<'a> CancelAtDeadline<Pin<&'a mut Alarm>> {
    /// For the future inside a time limit, whose alarm this is.
    #[inline]
    pub(crate) fn of_limit(cx: &mut RunContext, alarm: Pin<&'a mut Alarm>) -> Self {
        let cancel = Self::new(cx, alarm);
        cancel.progress.start_timing(cx.stage());
        cancel
    }
}

impl CancelAtDeadline<AttemptAlarm> {
    /// For the future of `work`. Unless it `has_own_limit`, it relies on an alarm further out.
    #[inline]
    pub(crate) fn of_work(cx: &mut RunContext, has_own_limit: bool) -> Self {
        let alarm = cx.deadline().filter(|_| has_own_limit).map(Alarm::boxed);
        let cancel = Self::new(cx, AttemptAlarm(ColdOption::new(alarm)));
        if has_own_limit {
            cancel.progress.start_timing(cx.stage());
        }
        cancel
    }
}

impl<A: AlarmSource> CancelAtDeadline<A> {
    #[inline]
    fn new(cx: &mut RunContext, source: A) -> Self {
        let progress = Arc::clone(cx.plain_scope().progress.get_or_insert_default());
        Self { progress, source }
    }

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
        let progress = &*self.progress;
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
        if let Poll::Ready(output) = this.future.poll(waker) {
            let (flow, value) = output.erase();
            let flow = Some(flow);
            return Poll::Ready(Completion { flow, value });
        }
        if this.cancel.progress.is_timed() && this.cancel.is_due(P::STAGE, waker) {
            let (flow, value) = (None, Returned::NONE);
            return Poll::Ready(Completion { flow, value });
        }
        Poll::Pending
    }
}
