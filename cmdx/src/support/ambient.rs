//! The ambient correlation id.

use std::cell::RefCell;
use std::panic::RefUnwindSafe;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::{fmt, mem};

/// An id, which may be made only when it is read.
pub(crate) type Id = Arc<dyn AsRef<str> + Send + Sync + RefUnwindSafe>;

thread_local! {
    static CURRENT: RefCell<Option<Id>> = const { RefCell::new(None) };
}

/// A task may run from the destructor of another thread-local, when there is no ambient id any more.
#[inline]
fn with_current<R: Default>(action: impl FnOnce(&mut Option<Id>) -> R) -> R {
    CURRENT
        .try_with(|current| action(&mut current.borrow_mut()))
        .unwrap_or_default()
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
        with_current(|id| id.as_deref().map(|id| id.as_ref().to_owned()))
    }

    #[inline]
    pub(crate) fn is_set() -> bool {
        with_current(|id| id.is_some())
    }

    /// Calls `run` with `id` as the ambient id.
    pub fn scope<R>(id: impl Into<String>, run: impl FnOnce() -> R) -> R {
        AmbientId::new(Arc::new(id.into())).enter(run)
    }

    /// [`scope`](Self::scope), if there is an id.
    pub(crate) fn scope_if<R>(id: Option<String>, run: impl FnOnce() -> R) -> R {
        match id {
            Some(id) => Self::scope(id, run),
            None => run(),
        }
    }

    /// Wraps `future` so that `id` is the ambient id whenever it runs.
    pub fn scope_async<F: Future>(id: impl Into<String>, future: F) -> Correlated<F> {
        AmbientId::new(Arc::new(id.into())).wrap(future)
    }
}

/// A correlation id that is swapped with the thread's ambient one while code runs under it.
pub(crate) struct AmbientId(Option<Id>);

impl AmbientId {
    #[inline]
    pub(crate) fn new(id: Id) -> Self {
        Self(Some(id))
    }

    #[inline]
    pub(crate) fn enter<R>(&mut self, run: impl FnOnce() -> R) -> R {
        struct Entered<'a>(&'a mut AmbientId);

        impl Drop for Entered<'_> {
            #[inline]
            fn drop(&mut self) {
                self.0.swap();
            }
        }

        self.swap();
        let _entered = Entered(self);
        run()
    }

    #[inline]
    pub(crate) fn wrap<F>(self, future: F) -> Correlated<F> {
        Correlated { id: self, future }
    }

    #[inline]
    fn swap(&mut self) {
        with_current(|current| mem::swap(current, &mut self.0));
    }
}

impl fmt::Debug for AmbientId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.as_deref().map_or("", AsRef::as_ref).fmt(f)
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
        id: AmbientId,
        #[pin]
        future: F,
    }
}

impl<F: Future> Future for Correlated<F> {
    type Output = F::Output;

    #[inline]
    fn poll(self: Pin<&mut Self>, waker: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        this.id.enter(|| this.future.poll(waker))
    }
}
