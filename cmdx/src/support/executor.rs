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
static NAMED: std::sync::Mutex<Option<tokio::runtime::Handle>> = std::sync::Mutex::new(None);

/// Names the runtime on which actions go on in the background, for the whole process. Needs the `tokio`
/// feature.
///
/// By default that is the runtime of the run that left them. actix-web ends the runtimes of its workers
/// before [`drain`](crate::drain) can be awaited, so there call this first, with the runtime of `main`.
///
/// ```
/// #[tokio::main]
/// async fn main() {
///     cmdx::run_actions_on(tokio::runtime::Handle::current());
///     // The server runs here.
///     assert!(cmdx::drain(std::time::Duration::from_secs(20)).await.is_empty());
/// }
/// ```
#[cfg(feature = "tokio")]
pub fn run_actions_on(runtime: tokio::runtime::Handle) {
    *super::waiting::lock(&NAMED) = Some(runtime);
}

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

        let named = super::waiting::lock(&NAMED).clone();
        let Some(handle) = named.as_ref().or(self.0.as_ref()) else {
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
    use tokio::runtime::{Handle, RuntimeFlavor};

    let on_the_spare = |future| spare_runtime().enter(|| pollster::block_on(future));
    match Handle::try_current().map(|handle| handle.runtime_flavor()) {
        // This may be the only thread that can drive the current runtime.
        Ok(RuntimeFlavor::CurrentThread) => thread::scope(|scope| {
            scope.spawn(|| on_the_spare(future));
        }),
        Ok(_) if is_on_a_worker() => tokio::task::block_in_place(|| pollster::block_on(future)),
        // The runtime goes on while any other thread blocks.
        Ok(_) => pollster::block_on(future),
        Err(_) => on_the_spare(future),
    }
}

/// Whether this thread is running a task for one of the runtime's workers. Elsewhere `block_in_place`
/// may panic, as it does inside a `LocalSet`.
///
/// tokio has no stable way to ask. But only a worker puts off the wake of a task that yields.
#[cfg(feature = "tokio")]
fn is_on_a_worker() -> bool {
    use std::sync::Arc;
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
    use std::task::{Context, Wake, Waker};

    struct Flag(AtomicBool);

    impl Wake for Flag {
        fn wake(self: Arc<Self>) {
            self.0.store(true, Relaxed);
        }
    }

    let woken = Arc::new(Flag(AtomicBool::new(false)));
    let waker = Waker::from(Arc::clone(&woken));
    let _ = std::pin::pin!(tokio::task::yield_now()).poll(&mut Context::from_waker(&waker));
    !woken.0.load(Relaxed)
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
