//! Time: tokio's inside a tokio runtime when that feature is on, else the system's.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

/// Longer waits are cut to this, since adding them to an `Instant` could overflow.
const FOREVER: Duration = Duration::from_secs(30 * 365 * 24 * 60 * 60);

/// The clock that deadlines and durations are read from: tokio's, which tests can pause, with
/// the `tokio` feature, and the system's otherwise.
///
/// With that feature, a run inside a tokio runtime waits on tokio's timer, so the runtime must have
/// one: `#[tokio::main]` does, and a `Builder` needs `enable_time()`, or tokio panics.
///
/// ```
/// use std::time::Duration;
///
/// let mut cx = cmdx::RunContext::new();
/// cx.set_deadline(cmdx::now() + Duration::from_secs(60));
/// assert!(cx.check_deadline().is_ok());
/// ```
#[inline]
pub fn now() -> Instant {
    // Once a test has paused a clock, tokio panics if it is asked from the destructor of a thread-local.
    #[cfg(all(feature = "tokio", debug_assertions))]
    if tokio::runtime::Handle::try_current().is_err() {
        return Instant::now();
    }
    #[cfg(feature = "tokio")]
    return tokio::time::Instant::now().into_std();
    #[cfg(not(feature = "tokio"))]
    Instant::now()
}

#[inline]
pub(crate) fn later(instant: Instant, delay: Duration) -> Instant {
    let is_too_long = delay.as_secs() >= FOREVER.as_secs();
    instant + if is_too_long { FOREVER } else { delay }
}

/// The wait in whole seconds, rounded up, as HTTP's `Retry-After` takes it.
pub(crate) fn whole_seconds(wait: Duration) -> u64 {
    wait.as_secs()
        .saturating_add((wait.subsec_nanos() > 0).into())
        .max(1)
}

pub(crate) fn until(instant: Instant) -> Duration {
    instant.saturating_duration_since(now())
}

#[cfg(feature = "tokio")]
type TokioSleep = tokio::time::Sleep;
#[cfg(not(feature = "tokio"))]
type TokioSleep = std::future::Pending<()>;

pin_project_lite::pin_project! {
    /// A wait on any executor. It takes a timer only once it is polled.
    #[project = TimerPinned]
    pub(crate) enum Timer {
        Unstarted { at: Instant },
        Tokio { #[pin] sleep: TokioSleep },
        Thread { #[pin] delay: futures_timer::Delay },
    }
}

impl Timer {
    #[inline]
    pub(crate) fn at(at: Instant) -> Self {
        Self::Unstarted { at }
    }

    #[inline]
    pub(crate) fn has_started(&self) -> bool {
        !matches!(self, Self::Unstarted { .. })
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn start(mut self: Pin<&mut Self>, at: Instant) {
        #[cfg(feature = "tokio")]
        if tokio::runtime::Handle::try_current().is_ok() {
            let sleep = tokio::time::sleep_until(at.into());
            self.set(Self::Tokio { sleep });
            return;
        }
        let delay = futures_timer::Delay::new(until(at).min(FOREVER));
        self.set(Self::Thread { delay });
    }
}

impl Future for Timer {
    type Output = ();

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn poll(mut self: Pin<&mut Self>, waker: &mut Context<'_>) -> Poll<()> {
        if let Self::Unstarted { at } = *self {
            self.as_mut().start(at);
        }
        match self.project() {
            TimerPinned::Unstarted { .. } => Poll::Pending,
            TimerPinned::Tokio { sleep } => sleep.poll(waker),
            TimerPinned::Thread { delay } => delay.poll(waker),
        }
    }
}

/// Waits for the delay. The timer is boxed, so that it takes no room in a future that may never
/// wait.
pub(crate) fn sleep(delay: Duration) -> Pin<Box<Timer>> {
    Box::pin(Timer::at(later(now(), delay)))
}

/// Waits between two tries. With no delay it still lets other futures run, since the next try may need
/// one of them to.
pub(crate) async fn pause(delay: Duration) {
    if !delay.is_zero() {
        return sleep(delay).await;
    }
    let mut has_yielded = false;
    std::future::poll_fn(|waker| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        waker.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

pin_project_lite::pin_project! {
    /// A future that is ready from a set time on, however often it is polled.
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

    /// An alarm on the heap, for a future that seldom needs one.
    pub(crate) fn boxed(at: Instant) -> Pin<Box<Self>> {
        Box::pin(Self::new(at))
    }
}

impl Future for Alarm {
    type Output = ();

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn poll(self: Pin<&mut Self>, waker: &mut Context<'_>) -> Poll<()> {
        let this = self.project();
        // The clock is read too, since tokio's timer stays pending for a task that has spent its budget.
        *this.has_rung = *this.has_rung
            || this.timer.has_started() && now() >= *this.at
            || this.timer.poll(waker).is_ready();
        if *this.has_rung {
            Poll::Ready(())
        } else {
            Poll::Pending
        }
    }
}
