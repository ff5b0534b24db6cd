//! The process's list of what is running in the background, and [`drain`].

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use event_listener::Event;

use crate::Unfinished;
use crate::actions::Kind;
use crate::ending::cause::Cause;
use crate::support::clock;
use crate::support::executor::Runtime;
use crate::support::log::log;
use crate::support::waiting::{lock, wait_for_async};

static RUNNING: Mutex<BTreeMap<u64, BackgroundWork>> = Mutex::new(BTreeMap::new());
static WORK_ENDED: Event = Event::new();
static NEXT_NUMBER: AtomicU64 = AtomicU64::new(0);
static LIVE: AtomicUsize = AtomicUsize::new(0);

/// A server reports a connection as closed just before it drops that request's future. So while any
/// run has actions, [`drain`] waits this long for them to reach the background.
const DROP_DELAY: Duration = Duration::from_millis(50);

/// Waits for the undo actions, commit actions and commits that are running in the background, and
/// gives those that are still running after `limit`.
///
/// They are there after a panic or a dropped future, as when a client hangs up, and when a `Timeout`
/// stops waiting for them. Call this once the server has stopped and before `main` returns, or they
/// end with the process. It covers the whole process, and cancels nothing.
///
/// ```
/// # pollster::block_on(async {
/// for action in cmdx::drain(std::time::Duration::from_secs(20)).await {
///     eprintln!("finish by hand: {action}");
/// }
/// # });
/// ```
pub async fn drain(limit: Duration) -> Vec<Unfinished> {
    let until = clock::later(clock::now(), limit);
    if LIVE.load(Relaxed) > lock(&RUNNING).len() {
        clock::sleep(limit.min(DROP_DELAY)).await;
    }
    wait_for_async(&WORK_ENDED, until, || {
        lock(&RUNNING).is_empty().then_some(())
    })
    .await;
    let error = Cause::new("it was still running in the background at the limit of `drain`");
    let running = Vec::from_iter(lock(&RUNNING).values().cloned());
    let unfinished = |(name, kind)| Unfinished {
        name,
        error: error.clone(),
        is_undo: kind == Kind::Undo,
        is_durable: false,
    };
    running
        .iter()
        .flat_map(BackgroundWork::left)
        .map(unfinished)
        .collect()
}

/// Counts a run that has actions, for as long as it lives.
pub(super) struct Live(());

impl Live {
    pub(super) fn new() -> Self {
        LIVE.fetch_add(1, Relaxed);
        Self(())
    }
}

impl Drop for Live {
    fn drop(&mut self) {
        LIVE.fetch_sub(1, Relaxed);
    }
}

/// One future in the background, with the names of the actions that it has yet to finish.
#[derive(Clone, Default)]
pub(super) struct BackgroundWork(Arc<WorkState>);

#[derive(Default)]
struct WorkState {
    left: Mutex<BTreeMap<u64, (String, Kind)>>,
    has_lost_runtime: AtomicBool,
}

/// Keeps an action on its work's list until this is dropped.
pub(super) struct Ticket(BackgroundWork, u64);

impl Drop for Ticket {
    fn drop(&mut self) {
        lock(&self.0.0.left).remove(&self.1);
    }
}

/// Keeps some work on the process's list until this is dropped.
struct Listed(u64);

impl Drop for Listed {
    fn drop(&mut self) {
        lock(&RUNNING).remove(&self.0);
        WORK_ENDED.notify(usize::MAX);
    }
}

impl BackgroundWork {
    pub(super) fn new() -> Self {
        Self::default()
    }

    pub(super) fn ticket(&self, name: String, kind: Kind) -> Ticket {
        let number = NEXT_NUMBER.fetch_add(1, Relaxed);
        lock(&self.0.left).insert(number, (name, kind));
        Ticket(self.clone(), number)
    }

    fn left(&self) -> Vec<(String, Kind)> {
        lock(&self.0.left).values().cloned().collect()
    }

    /// Whether the runtime has shut down since the last call, so that its timers no longer work.
    pub(super) fn has_just_lost_its_runtime(&self) -> bool {
        self.0.has_lost_runtime.swap(false, Relaxed)
    }

    /// Runs the work's future to its end in the background.
    pub(super) fn spawn(
        self,
        runtime: &Runtime,
        future: impl Future<Output = ()> + Send + 'static,
    ) {
        let listed = Listed(NEXT_NUMBER.fetch_add(1, Relaxed));
        lock(&RUNNING).insert(listed.0, self.clone());
        let future = async move {
            let _listed = listed;
            future.await;
        };
        runtime.spawn(Box::pin(future), move || self.lose_runtime());
    }

    fn lose_runtime(&self) {
        self.0.has_lost_runtime.store(true, Relaxed);
        let names = Vec::from_iter(self.left().into_iter().map(|(name, _)| name));
        if !names.is_empty() {
            log!(
                ERROR,
                "the runtime shut down with {names:?} unfinished, which will end with the process; \
                 await `cmdx::drain` before the runtime stops"
            );
        }
    }
}
