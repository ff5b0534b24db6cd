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
use crate::support::clock::{self, Timer};
use crate::support::spare::Seldom;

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
    shields: AtomicU32,
    is_late: AtomicBool,
    /// The watcher of `work`. A layer may poll that with a waker of its own.
    work: AtomicWaker,
    /// The outermost watcher's alarm follows the announcements.
    has_announced: AtomicBool,
}

/// Holds off a run's watchers while it lives.
pub(crate) struct Shield(Seldom<Arc<Progress>>);

impl Shield {
    pub(crate) const NONE: Self = Self(Seldom::new(None));
}

impl Drop for Shield {
    #[inline]
    fn drop(&mut self) {
        if let Some(progress) = &*self.0 {
            progress.shields.fetch_sub(1, Relaxed);
        }
    }
}

impl RunContext {
    #[inline]
    fn progress(&self) -> Option<&Arc<Progress>> {
        self.scope.as_ref()?.progress.as_ref()
    }

    #[inline(never)]
    fn watched_progress(&mut self) -> Arc<Progress> {
        let (stage, scope) = (self.stage(), self.scope_mut());
        Arc::clone(scope.progress.get_or_insert_with(|| {
            let progress = scope.idle_progress.take().unwrap_or_default();
            progress.stage.store(stage as u8, Relaxed);
            progress
        }))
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
    pub(crate) fn shield(&self) -> Shield {
        let progress = self.progress().cloned();
        Shield(Seldom::new(progress.inspect(|progress| {
            progress.shields.fetch_add(1, Relaxed);
        })))
    }

    pub(super) fn announce_deadline(&mut self) {
        if self.place.is_awaited {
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
        self.forget_lateness();
        if self
            .progress()
            .is_some_and(|progress| progress.has_announced.load(Relaxed))
        {
            self.announce_deadline();
        }
    }

    #[inline(always)]
    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    /// A watcher for layers or for `work`. One with no timer relies on one further out.
    #[inline(always)]
    pub(crate) fn watcher(&mut self, has_timer: bool) -> Watcher {
        let (progress, alarm) = match self.deadline() {
            None => (None, None),
            Some(at) => (
                Some(self.watched_progress()),
                has_timer.then(|| Alarm::boxed(at)),
            ),
        };
        Watcher {
            context: self.address(),
            progress: Seldom::new(progress),
            alarm: Seldom::new(alarm),
        }
    }
}

pin_project_lite::pin_project! {
    /// Wakes a watcher at a deadline.
    pub(crate) struct Alarm {
        at: Instant,
        has_rung: bool,
        // Started on the first wait, since many futures finish without one.
        #[pin]
        timer: Option<Timer>,
    }
}

impl Alarm {
    #[inline]
    pub(crate) fn new(at: Instant) -> Self {
        Self {
            at,
            has_rung: false,
            timer: None,
        }
    }

    /// For a future that seldom needs one.
    fn boxed(at: Instant) -> Pin<Box<Self>> {
        Box::pin(Self::new(at))
    }

    fn has_rung(self: Pin<&mut Self>, waker: &mut Context<'_>) -> bool {
        let mut this = self.project();
        if this.timer.is_none() {
            this.timer.set(Some(Timer::at(*this.at)));
        } else {
            // tokio's timer stays pending for a task that has spent its budget.
            *this.has_rung = *this.has_rung || clock::now() >= *this.at;
        }
        let mut rings = |timer: Pin<&mut Timer>| timer.poll(waker).is_ready();
        *this.has_rung = *this.has_rung || this.timer.as_pin_mut().is_some_and(&mut rings);
        *this.has_rung
    }
}

/// The part of a run that a watcher cancels.
pub(crate) trait Watches {
    const STAGE: Stage;
    const IS_OUTERMOST: bool = false;

    /// An alarm that is kept outside the watcher.
    #[inline]
    fn alarm(&mut self) -> Option<Pin<&mut Alarm>> {
        None
    }
}

/// All of a run's layers.
pub(crate) struct Layers;

impl Watches for Layers {
    const STAGE: Stage = Stage::BeforeWork;
    const IS_OUTERMOST: bool = true;
}

/// The layers inside a time limit. That always needs an alarm, so its own future holds one.
pub(crate) struct TimedLayers<'a>(Pin<&'a mut Alarm>);

impl Watches for TimedLayers<'_> {
    const STAGE: Stage = Stage::BeforeWork;

    #[inline]
    fn alarm(&mut self) -> Option<Pin<&mut Alarm>> {
        Some(self.0.as_mut())
    }
}

pub(crate) struct Work;

impl Watches for Work {
    const STAGE: Stage = Stage::AtWork;
}

pub(crate) struct Watcher {
    context: usize,
    progress: Seldom<Arc<Progress>>,
    alarm: Seldom<Pin<Box<Alarm>>>,
}

impl Watcher {
    #[inline(always)]
    pub(crate) fn on_layers<F>(self, future: F) -> Watched<F, Layers> {
        Watched {
            watcher: self,
            future,
            part: Layers,
        }
    }

    #[inline(always)]
    pub(crate) fn on_timed_layers<F>(
        self,
        alarm: Pin<&mut Alarm>,
        future: F,
    ) -> Watched<F, TimedLayers<'_>> {
        Watched {
            watcher: self,
            future,
            part: TimedLayers(alarm),
        }
    }

    #[inline(always)]
    pub(crate) fn on_work<F>(self, future: F) -> Watched<F, Work> {
        Watched {
            watcher: self,
            future,
            part: Work,
        }
    }

    #[cold]
    fn hear(&mut self, is_outermost: bool) {
        let news = match is_outermost {
            true => Announcement::take(self.context),
            false => Announcement::read(self.context),
        };
        if let Some(news) = news {
            *self.progress = news.progress.upgrade();
            if is_outermost {
                *self.alarm = news.at.map(Alarm::boxed);
            }
        }
    }

    #[inline(never)]
    fn cancels(
        &mut self,
        (own, is_outermost): (Stage, bool),
        alarm: Option<Pin<&mut Alarm>>,
        waker: &mut Context<'_>,
    ) -> bool {
        if Announcement::is_any() {
            self.hear(is_outermost);
        }
        let Some(progress) = &*self.progress else {
            return false;
        };
        let alarm = self.alarm.as_mut().map(Pin::as_mut).or(alarm);
        let has_rung = alarm.is_some_and(|alarm| alarm.has_rung(waker));
        if matches!(own, Stage::AtWork) {
            progress.work.register(waker.waker());
        }
        if has_rung && !progress.is_late.swap(true, Relaxed) {
            progress.work.wake();
        }
        progress.is_late.load(Relaxed)
            && progress.shields.load(Relaxed) == 0
            && progress.stage.load(Relaxed) == own as u8
    }
}

pin_project_lite::pin_project! {
    /// A future that gives `None` if it is cancelled at the deadline.
    pub(crate) struct Watched<F, Part> {
        part: Part,
        watcher: Watcher,
        #[pin]
        future: F,
    }
}

impl<F: Future, Part: Watches> Future for Watched<F, Part> {
    type Output = Option<F::Output>;

    #[inline]
    fn poll(self: Pin<&mut Self>, waker: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        if let Poll::Ready(output) = this.future.poll(waker) {
            return Poll::Ready(Some(output));
        }
        let is_armed = this.watcher.progress.is_some() || Announcement::is_any();
        if is_armed
            && this
                .watcher
                .cancels((Part::STAGE, Part::IS_OUTERMOST), this.part.alarm(), waker)
        {
            return Poll::Ready(None);
        }
        Poll::Pending
    }
}

/// A cutoff with its alarm. Made before the future that it bounds, it saves a copy of that.
pub(crate) struct Bound(Seldom<Box<(Cutoff, Pin<Box<Alarm>>)>>);

impl Bound {
    #[inline(always)]
    pub(crate) fn new(cutoff: Option<Cutoff>) -> Self {
        Self(Seldom::new(
            cutoff.map(|cutoff| Box::new((cutoff, Alarm::boxed(cutoff.at())))),
        ))
    }

    #[inline(always)]
    pub(crate) fn on<F>(self, future: F) -> Bounded<F> {
        Bounded {
            limit: self,
            future,
        }
    }
}

pin_project_lite::pin_project! {
    /// Clean-up, which gives the cutoff if that cuts it short.
    pub(crate) struct Bounded<F> {
        limit: Bound,
        #[pin]
        future: F,
    }
}

impl<F: Future> Future for Bounded<F> {
    type Output = Result<F::Output, Cutoff>;

    #[inline]
    fn poll(self: Pin<&mut Self>, waker: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        if let Poll::Ready(output) = this.future.poll(waker) {
            return Poll::Ready(Ok(output));
        }
        match this.limit.0.as_deref_mut() {
            Some((cutoff, alarm)) => {
                match clock::now() >= cutoff.at() || alarm.as_mut().has_rung(waker) {
                    true => Poll::Ready(Err(*cutoff)),
                    false => Poll::Pending,
                }
            }
            None => Poll::Pending,
        }
    }
}
