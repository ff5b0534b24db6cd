//! Running a future where no caller awaits it.

use std::thread;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

/// Hides a future's depth from the compiler, which has a limit on that.
#[inline]
pub fn boxed<'a, F: Future + Send + 'a>(future: F) -> BoxFuture<'a, F::Output> {
    Box::pin(future)
}

/// The output of a future that a sync run shares with async ones, and has told to block and not await.
pub(crate) fn at_once<F: Future>(future: F) -> F::Output {
    future
        .now_or_never()
        .expect("a sync run blocks, and never awaits")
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

    /// Runs the future to its end in the background. If the runtime shuts down first, `on_shutdown`
    /// is called and a thread takes over.
    pub(crate) fn spawn(
        &self,
        future: BoxFuture<'static, ()>,
        on_shutdown: impl FnOnce() + Send + 'static,
    ) {
        struct Rescued<F: FnOnce()>(Option<(BoxFuture<'static, ()>, F)>);

        impl<F: FnOnce()> Drop for Rescued<F> {
            fn drop(&mut self) {
                if let Some((future, on_shutdown)) = self.0.take() {
                    on_shutdown();
                    on_a_thread(future);
                }
            }
        }

        let Some(handle) = &self.0 else {
            return on_a_thread(future);
        };
        let mut rescued = Rescued(Some((future, on_shutdown)));
        handle.spawn(std::future::poll_fn(move |waker| {
            // It is taken out for the poll, so that a future which has panicked is not rescued.
            let Some((mut future, on_shutdown)) = rescued.0.take() else {
                return std::task::Poll::Ready(());
            };
            let poll = future.as_mut().poll(waker);
            rescued.0 = poll.is_pending().then_some((future, on_shutdown));
            poll
        }));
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
    pub(crate) fn spawn(&self, future: BoxFuture<'static, ()>, _on_shutdown: impl FnOnce()) {
        on_a_thread(future);
    }
}

fn on_a_thread(future: BoxFuture<'static, ()>) {
    thread::spawn(move || block_on(future));
}

/// Waits for the future.
#[cfg(not(feature = "tokio"))]
pub(crate) fn block_on(future: impl Future<Output = ()> + Send) {
    pollster::block_on(future);
}

/// Waits for a future that may use tokio's timers and sockets, without stopping what drives those.
#[cfg(feature = "tokio")]
pub(crate) fn block_on(future: impl Future<Output = ()> + Send) {
    use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

    use tokio::runtime::{Handle, RuntimeFlavor};

    let on_the_spare = |future| spare_runtime().enter(|| pollster::block_on(future));
    match Handle::try_current().map(|handle| handle.runtime_flavor()) {
        // This may be the only thread that can drive the current runtime.
        Ok(RuntimeFlavor::CurrentThread) => thread::scope(|scope| {
            scope.spawn(|| on_the_spare(future));
        }),
        Ok(_) => {
            let mut future = Some(future);
            let wait = || tokio::task::block_in_place(|| future.take().map(pollster::block_on));
            // tokio refuses inside a `LocalSet`, which cannot be detected. Its thread is no worker,
            // so the runtime goes on while it blocks.
            match (catch_unwind(AssertUnwindSafe(wait)), future) {
                (Err(_), Some(refused)) => pollster::block_on(refused),
                (Err(panic), None) => resume_unwind(panic),
                (Ok(_), _) => {}
            }
        }
        Err(_) => on_the_spare(future),
    }
}

/// A runtime on a thread of its own, for actions that have no other. It lasts as long as the
/// process, since an action that is left running may hold its timers and sockets.
#[cfg(feature = "tokio")]
fn spare_runtime() -> &'static Runtime {
    static SPARE: std::sync::LazyLock<Runtime> = std::sync::LazyLock::new(|| {
        let built = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .thread_name("cmdx-actions")
            .enable_all()
            .build();
        Runtime(
            built
                .ok()
                .map(|runtime| Box::leak(Box::new(runtime)).handle().clone()),
        )
    });
    &SPARE
}
