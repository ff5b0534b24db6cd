//! Cancelling async code at a deadline.
//!
//! A run is cancelled as far inside as it can be, so that it still cleans up: a nested run cancels
//! itself, then its parent's `work` is cancelled, and layers only before `work` is reached.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Instant;

use futures_util::task::AtomicWaker;

use super::RunContext;
use super::announcement::Announcement;
use super::deadline::Cutoff;
use crate::ending::value::Returned;
use crate::ending::work_result::WorkResult;
use crate::support::clock::{self, Timer};
use crate::support::cold_option::ColdOption;
use crate::{Flow, TimedOut};

/// How far a run has come.
#[derive(Clone, Copy)]
pub(crate) enum Stage {
    BeforeWork,
    AtWork,
    CleaningUp,
}

/// What a run shows to its watchers, which cannot see the context: their future has it borrowed.
#[derive(Default)]
pub(super) struct Progress {
    stage: AtomicU8,
    /// How many things are under way that end by themselves, and must not be cancelled.
    cancel_guards: AtomicU32,
    is_late: AtomicBool,
    /// The watcher of `work`. A layer may poll that with a waker of its own.
    work: AtomicWaker,
    /// The outermost watcher's alarm follows the announcements.
    has_announced: AtomicBool,
}

impl Progress {
    #[cold]
    fn new() -> Arc<Self> {
        Arc::default()
    }

    /// Makes it as new, unless anything still refers to it.
    #[inline]
    pub(super) fn reset(this: &mut Arc<Self>) -> bool {
        Arc::get_mut(this)
            .map(|unshared| *unshared = Self::default())
            .is_some()
    }
}

/// Holds off a run's watchers while it lives.
pub(crate) struct CancelGuard(ColdOption<Arc<Progress>>);

impl Drop for CancelGuard {
    #[inline]
    fn drop(&mut self) {
        if let Some(progress) = &*self.0 {
            progress.cancel_guards.fetch_sub(1, Relaxed);
        }
    }
}

impl RunContext {
    #[inline]
    fn progress(&self) -> Option<&Arc<Progress>> {
        self.scope.as_ref()?.progress.as_ref()
    }

    #[inline(always)]
    fn watched_progress(&mut self) -> Arc<Progress> {
        let (stage, scope) = (self.stage(), self.scope_mut());
        let idle = || scope.idle_progress.take().unwrap_or_else(Progress::new);
        let progress = scope.progress.get_or_insert_with(idle);
        progress.stage.store(stage as u8, Relaxed);
        Arc::clone(progress)
    }

    /// After any change of phase.
    #[inline]
    pub(super) fn show_stage(&self) {
        if let Some(progress) = self.progress() {
            progress.stage.store(self.stage() as u8, Relaxed);
        }
    }

    #[inline]
    pub(super) fn forget_lateness(&self) {
        if let Some(progress) = self.progress() {
            progress.is_late.store(false, Relaxed);
        }
    }

    /// Tells the watchers if the deadline has passed, so that the next wait is cancelled.
    pub(crate) fn show_lateness(&self) -> bool {
        let late = self.progress().filter(|_| self.is_late());
        late.map(|progress| progress.is_late.store(true, Relaxed))
            .is_some()
    }

    #[inline]
    pub(crate) fn cancel_guard(&self) -> CancelGuard {
        let progress = self.progress().cloned();
        CancelGuard(ColdOption::new(progress.inspect(|progress| {
            progress.cancel_guards.fetch_add(1, Relaxed);
        })))
    }

    #[inline(never)]
    pub(super) fn announce_deadline(&mut self) {
        if self.position.is_awaited {
            let progress = self.watched_progress();
            progress.has_announced.store(true, Relaxed);
            let announcement = Announcement {
                context: self.address(),
                at: self.deadline(),
                progress: Arc::downgrade(&progress),
            };
            announcement.make();
        }
    }

    /// After a limit has ended, and with it any deadline that was set under it.
    #[inline]
    pub(super) fn show_restored_limits(&mut self) {
        if let Some(progress) = self.progress().map(Arc::as_ref) {
            progress.is_late.store(false, Relaxed);
            if progress.has_announced.load(Relaxed) {
                self.announce_deadline();
            }
        }
    }

    #[inline(always)]
    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    /// The watcher of a whole run. It will hear of any deadline but one that the run began with.
    #[inline(always)]
    pub(crate) fn outermost_watcher(&mut self, had_deadline: bool) -> CancelAtDeadline<Outermost> {
        self.watcher(Outermost, had_deadline, true)
    }

    /// The watcher of what is inside a time limit.
    #[inline(always)]
    pub(crate) fn limit_watcher<'a>(
        &mut self,
        alarm: Pin<&'a mut Alarm>,
    ) -> CancelAtDeadline<AtLimit<'a>> {
        let armed = Armed {
            progress: self.watched_progress(),
            alarm: ColdOption::new(None),
        };
        CancelAtDeadline {
            post: AtLimit(alarm),
            context: self.address(),
            armed: ColdOption::new(Some(armed)),
        }
    }

    /// A watcher for `work` alone. One with no timer relies on one further out.
    #[inline(always)]
    pub(crate) fn work_watcher(&mut self, has_timer: bool) -> CancelAtDeadline<Innermost> {
        self.watcher(Innermost, self.has_deadline(), has_timer)
    }

    #[inline(never)]
    fn arm(&mut self, has_timer: bool) -> Option<Armed> {
        self.deadline().map(|at| Armed {
            progress: self.watched_progress(),
            alarm: ColdOption::new(has_timer.then(|| Alarm::boxed(at))),
        })
    }

    #[inline(always)]
    fn watcher<P>(&mut self, post: P, is_armed: bool, has_timer: bool) -> CancelAtDeadline<P> {
        let armed = is_armed.then(|| self.arm(has_timer)).flatten();
        CancelAtDeadline {
            post,
            context: self.address(),
            armed: ColdOption::new(armed),
        }
    }
}

pin_project_lite::pin_project! {
    /// Wakes a watcher at a deadline.
    pub struct Alarm {
        at: Instant,
        has_rung: bool,
        #[pin]
        timer: Timer,
    }
}

impl Alarm {
    #[inline]
    pub(crate) fn new(at: Instant) -> Self {
        Self {
            at,
            has_rung: false,
            timer: Timer::at(at),
        }
    }

    /// For a future that seldom needs one.
    fn boxed(at: Instant) -> Pin<Box<Self>> {
        Box::pin(Self::new(at))
    }

    #[inline(always)]
    fn has_rung(self: Pin<&mut Self>, waker: &mut Context<'_>) -> bool {
        let this = self.project();
        // tokio's timer stays pending for a task that has spent its budget.
        *this.has_rung = *this.has_rung
            || this.timer.has_started() && clock::now() >= *this.at
            || this.timer.poll(waker).is_ready();
        *this.has_rung
    }
}

/// Where in a run a watcher stands.
pub trait AlarmSource: Send {
    /// Whether it lasts as long as the run.
    const IS_OUTERMOST: bool = false;

    /// An alarm that is kept outside the watcher.
    #[inline]
    fn alarm(&mut self) -> Option<Pin<&mut Alarm>> {
        None
    }
}

pub(crate) struct Outermost;

impl AlarmSource for Outermost {
    const IS_OUTERMOST: bool = true;
}

/// Just inside a time limit. That always needs an alarm, so its own future holds one.
pub(crate) struct AtLimit<'a>(Pin<&'a mut Alarm>);

impl AlarmSource for AtLimit<'_> {
    #[inline]
    fn alarm(&mut self) -> Option<Pin<&mut Alarm>> {
        Some(self.0.as_mut())
    }
}

pub(crate) struct Innermost;

impl AlarmSource for Innermost {}

/// The part of a run that a watcher cancels.
pub(crate) trait Part {
    const STAGE: Stage;
}

pub(crate) struct OnLayers;

impl Part for OnLayers {
    const STAGE: Stage = Stage::BeforeWork;
}

pub(crate) struct OnWork;

impl Part for OnWork {
    const STAGE: Stage = Stage::AtWork;
}

/// Cancels a future at the run's deadline.
pub struct CancelAtDeadline<P> {
    post: P,
    context: usize,
    armed: ColdOption<Armed>,
}

/// What a watcher has once there is a deadline.
struct Armed {
    progress: Arc<Progress>,
    alarm: ColdOption<Pin<Box<Alarm>>>,
}

impl<P: AlarmSource> CancelAtDeadline<P> {
    #[inline(always)]
    pub(crate) fn on_layers<F>(self, future: F) -> Cancellable<F, P, OnLayers> {
        Cancellable {
            part: OnLayers,
            watcher: self,
            future,
        }
    }

    #[inline(always)]
    pub(crate) fn on_work<F>(self, future: F) -> Cancellable<F, P, OnWork> {
        Cancellable {
            part: OnWork,
            watcher: self,
            future,
        }
    }

    #[cold]
    fn hear(&mut self) {
        let news = match P::IS_OUTERMOST {
            true => Announcement::take(self.context),
            false => Announcement::read(self.context),
        };
        if let Some(news) = news {
            let alarm = ColdOption::new(match P::IS_OUTERMOST {
                true => news.at.map(Alarm::boxed),
                false => self.armed.take().and_then(|mut armed| armed.alarm.take()),
            });
            *self.armed = news
                .progress
                .upgrade()
                .map(|progress| Armed { progress, alarm });
        }
    }

    #[inline(never)]
    fn cancels(&mut self, own: Stage, waker: &mut Context<'_>) -> bool {
        if Announcement::is_any() {
            self.hear();
        }
        let Some(Armed { progress, alarm }) = &mut *self.armed else {
            return false;
        };
        let alarm = alarm.as_mut().map(Pin::as_mut).or(self.post.alarm());
        // No alarm further out can ring before this one, unless a deadline has been set since.
        let rings_first =
            alarm.is_some() && (P::IS_OUTERMOST || !progress.has_announced.load(Relaxed));
        let has_rung = alarm.is_some_and(|alarm| alarm.has_rung(waker));
        if matches!(own, Stage::AtWork) && !rings_first {
            progress.work.register(waker.waker());
        }
        if has_rung && !progress.is_late.swap(true, Relaxed) {
            progress.work.wake();
        }
        progress.is_late.load(Relaxed)
            && progress.cancel_guards.load(Relaxed) == 0
            && progress.stage.load(Relaxed) == own as u8
    }
}

/// What a watched future gave.
pub struct Completion {
    /// `None` if it was cancelled at the deadline.
    pub(crate) flow: Option<Flow>,
    pub(crate) value: Returned,
}

pin_project_lite::pin_project! {
    /// A future under a watcher.
    pub(crate) struct Cancellable<F, P, On> {
        part: On,
        watcher: CancelAtDeadline<P>,
        #[pin]
        future: F,
    }
}

impl<F: Future<Output: WorkResult>, P: AlarmSource, On: Part> Future for Cancellable<F, P, On> {
    type Output = Completion;

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn poll(self: Pin<&mut Self>, waker: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        if let Poll::Ready(output) = this.future.poll(waker) {
            let (flow, value) = output.erase();
            let flow = Some(flow);
            return Poll::Ready(Completion { flow, value });
        }
        let is_armed = this.watcher.armed.is_some() || Announcement::is_any();
        if is_armed && this.watcher.cancels(On::STAGE, waker) {
            let (flow, value) = (None, Returned::NONE);
            return Poll::Ready(Completion { flow, value });
        }
        Poll::Pending
    }
}

/// A cutoff with its alarm. Made before the future that it bounds, it saves a copy of that.
pub(crate) struct CleanupTimeout(ColdOption<Box<(Cutoff, Pin<Box<Alarm>>)>>);

impl CleanupTimeout {
    #[inline(always)]
    pub(crate) fn new(cutoff: Option<Cutoff>) -> Self {
        Self(ColdOption::new(
            cutoff.map(|cutoff| Box::new((cutoff, Alarm::boxed(cutoff.at())))),
        ))
    }

    #[inline(always)]
    pub(crate) fn on<F>(self, future: F) -> Cleanup<F> {
        Cleanup {
            limit: self,
            future,
        }
    }
}

pin_project_lite::pin_project! {
    /// Clean-up, which gives an error if its cutoff cuts it short.
    pub(crate) struct Cleanup<F> {
        limit: CleanupTimeout,
        #[pin]
        future: F,
    }
}

impl<F: Future> Future for Cleanup<F> {
    type Output = Result<F::Output, TimedOut>;

    #[inline]
    fn poll(self: Pin<&mut Self>, waker: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        if let Poll::Ready(output) = this.future.poll(waker) {
            return Poll::Ready(Ok(output));
        }
        if let Some((cutoff, alarm)) = this.limit.0.as_deref_mut()
            && has_come(*cutoff, alarm.as_mut(), waker)
        {
            return Poll::Ready(Err(cutoff.error()));
        }
        Poll::Pending
    }
}

#[inline(never)]
fn has_come(cutoff: Cutoff, alarm: Pin<&mut Alarm>, waker: &mut Context<'_>) -> bool {
    clock::now() >= cutoff.at() || alarm.has_rung(waker)
}
