//! The ambient correlation id.

use std::cell::RefCell;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

thread_local! {
    static CURRENT: RefCell<Option<Arc<str>>> = const { RefCell::new(None) };
}

/// Sets the correlation id for a closure or a future, on any executor. The earlier id comes back
/// afterwards, after a panic too. A spawned thread or task starts with none.
///
/// ```
/// use cmdx::middleware::Correlator;
///
/// let seen = Correlator::scope_async("request-7", async { Correlator::current() });
/// assert_eq!(pollster::block_on(seen).as_deref(), Some("request-7"));
/// assert_eq!(Correlator::current(), None);
/// ```
#[derive(Debug)]
#[non_exhaustive]
pub struct Correlator;

impl Correlator {
    /// The ambient id.
    pub fn current() -> Option<String> {
        CURRENT.with_borrow(|id| id.as_deref().map(str::to_owned))
    }

    /// Calls `run` with `id` as the ambient id.
    pub fn scope<R>(id: impl Into<String>, run: impl FnOnce() -> R) -> R {
        let _restore = Restore::after_setting(id.into().into());
        run()
    }

    /// [`scope`](Self::scope), if there is an id.
    pub(crate) fn scope_if<R>(id: Option<String>, run: impl FnOnce() -> R) -> R {
        let _restore = id.map(|id| Restore::after_setting(id.into()));
        run()
    }

    /// Wraps `future` so that `id` is the ambient id whenever it runs.
    pub fn scope_async<F: Future>(id: impl Into<String>, future: F) -> Correlated<F> {
        let id = id.into().into();
        Correlated { id, future }
    }
}

struct Restore(Option<Arc<str>>);

impl Restore {
    fn after_setting(id: Arc<str>) -> Self {
        Self(CURRENT.replace(Some(id)))
    }
}

impl Drop for Restore {
    fn drop(&mut self) {
        CURRENT.set(self.0.take());
    }
}

pin_project_lite::pin_project! {
    /// The future of [`Correlator::scope_async`].
    ///
    /// ```
    /// use cmdx::middleware::{Correlated, Correlator};
    ///
    /// let future: Correlated<_> = Correlator::scope_async("request-7", async { 42 });
    /// assert_eq!(pollster::block_on(future), 42);
    /// ```
    #[derive(Debug)]
    #[must_use = "futures do nothing unless they are awaited"]
    pub struct Correlated<F> {
        id: Arc<str>,
        #[pin]
        future: F,
    }
}

impl<F: Future> Future for Correlated<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, waker: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        let _restore = Restore::after_setting(Arc::clone(this.id));
        this.future.poll(waker)
    }
}
