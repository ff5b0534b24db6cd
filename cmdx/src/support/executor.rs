//! Running a future where no caller awaits it.

use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::thread;

pub(crate) type BoxFuture<'a, V> = Pin<Box<dyn Future<Output = V> + Send + 'a>>;

/// Hides a future's depth from the compiler, which has a limit on that.
#[inline]
pub fn boxed<'a, F: Future + Send + 'a>(future: F) -> BoxFuture<'a, F::Output> {
    Box::pin(future)
}

/// The output, if the future has it on its first poll.
pub(crate) fn poll_once<F: Future>(future: F) -> Option<F::Output> {
    match std::pin::pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => Some(output),
        Poll::Pending => None,
    }
}

/// The tokio runtime that code was running on, if any.
#[derive(Clone, Default)]
pub(crate) struct Runtime(#[cfg(feature = "tokio")] Option<tokio::runtime::Handle>);

#[cfg(feature = "tokio")]
impl Runtime {
    pub(crate) fn current() -> Self {
        Self(tokio::runtime::Handle::try_current().ok())
    }

    pub(crate) fn enter<R>(&self, run: impl FnOnce() -> R) -> R {
        let _entered = self.0.as_ref().map(tokio::runtime::Handle::enter);
        run()
    }

    /// Runs the future to its end in the background, even if the runtime shuts down first.
    pub(crate) fn spawn(&self, future: BoxFuture<'static, ()>) {
        struct Rescued(Option<BoxFuture<'static, ()>>);

        impl Drop for Rescued {
            fn drop(&mut self) {
                if let Some(future) = self.0.take() {
                    on_a_thread(future);
                }
            }
        }

        let mut rescued = Rescued(Some(future));
        if let Some(handle) = &self.0 {
            handle.spawn(std::future::poll_fn(move |waker| {
                let Some(mut future) = rescued.0.take() else {
                    return Poll::Ready(());
                };
                let poll = future.as_mut().poll(waker);
                rescued.0 = poll.is_pending().then_some(future);
                poll
            }));
        }
    }
}

#[cfg(not(feature = "tokio"))]
impl Runtime {
    pub(crate) fn current() -> Self {
        Self()
    }

    pub(crate) fn enter<R>(&self, run: impl FnOnce() -> R) -> R {
        run()
    }

    /// Runs the future to its end in the background.
    pub(crate) fn spawn(&self, future: BoxFuture<'static, ()>) {
        on_a_thread(future);
    }
}

fn on_a_thread(future: BoxFuture<'static, ()>) {
    thread::spawn(move || block_on(future));
}

/// Waits for the future. Under the `tokio` feature it can use tokio's timers and sockets.
pub(crate) fn block_on(future: impl Future<Output = ()> + Send) {
    #[cfg(feature = "tokio")]
    {
        use tokio::runtime::{Builder, Handle, RuntimeFlavor};

        let on_its_own = |future| match Builder::new_current_thread().enable_all().build() {
            Ok(runtime) => runtime.block_on(future),
            Err(_) => pollster::block_on(future),
        };
        match Handle::try_current().map(|handle| handle.runtime_flavor()) {
            // This may be the only thread that can drive the current runtime, so the future gets
            // its own.
            Ok(RuntimeFlavor::CurrentThread) => thread::scope(|scope| {
                scope.spawn(|| on_its_own(future));
            }),
            Ok(_) => pollster::block_on(future),
            Err(_) => on_its_own(future),
        }
    }
    #[cfg(not(feature = "tokio"))]
    pollster::block_on(future);
}
