//! A run written by hand, to show the least that its rules cost. It keeps only these:
//!
//! - The future owns the task and a context, lends both to `work`, and gives back an outcome.
//! - `work` may set a deadline while it has the context, so each wait looks for news of one.
//! - `work` may file actions, which run at the end, or when the future is dropped.
//! - A run that has passed its deadline does not succeed.
//! - A nested run shares its parent's deadline, and a chain id that is made on first use.
//!
//! Each case is written for its one stack. Nothing sets a deadline from `work` or files an action,
//! so those paths are only looked for, and then end in a panic.

#![expect(
    clippy::manual_async_fn,
    reason = "it would copy its arguments once more"
)]

pub mod arithmetic;
pub mod real;

use std::cell::Cell;
use std::hint::black_box;
use std::mem::ManuallyDrop;
use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::Poll;

use bench_layers::Error;
use cmdx::Status;
use tokio::time::Instant;
use uuid::Uuid;

thread_local! {
    static HAS_NEWS: Cell<bool> = const { Cell::new(false) };
    static UNUSED_CHAIN: Cell<Option<Arc<OnceLock<Uuid>>>> = const { Cell::new(None) };
}

/// Why `work` stopped early.
enum Halt {
    Literal(&'static (Status, &'static str)),
    Raised(Box<Error>),
}

type Flow<V = ()> = Result<V, Halt>;

#[derive(Default)]
struct Context {
    status: Option<Status>,
    reason: Option<&'static &'static str>,
    chain: Chain,
    deadline: Option<Instant>,
    _actions: Actions,
}

#[derive(Default)]
struct Actions(Option<&'static ()>);

/// As in cmdx, a thread keeps a chain that ended with its id unmade.
#[derive(Default)]
struct Chain(ManuallyDrop<Option<Arc<OnceLock<Uuid>>>>);

impl Chain {
    #[inline(always)]
    fn share(&mut self) -> Self {
        let unused = || UNUSED_CHAIN.take().unwrap_or_default();
        let shared = Arc::clone(self.0.get_or_insert_with(unused));
        Self(ManuallyDrop::new(Some(shared)))
    }
}

impl Drop for Chain {
    #[inline(always)]
    fn drop(&mut self) {
        if let Some(chain) = self.0.take() {
            retire(chain);
        }
    }
}

#[inline(never)]
fn retire(chain: Arc<OnceLock<Uuid>>) {
    if Arc::strong_count(&chain) == 1 && chain.get().is_none() {
        UNUSED_CHAIN.set(Some(chain));
    }
}

struct Outcome<T> {
    task: T,
    status: Status,
    _reason: Option<&'static &'static str>,
    _chain: Chain,
}

type Ended<T> = Result<Outcome<T>, Box<Error>>;

#[cold]
#[inline(never)]
fn rare_path() {
    assert!(black_box(false), "no floor takes a rare path");
}

impl Drop for Actions {
    #[inline(always)]
    fn drop(&mut self) {
        if self.0.is_some() {
            rare_path();
        }
    }
}

impl Context {
    #[inline(always)]
    fn is_late(&self) -> bool {
        self.deadline.is_some_and(|at| Instant::now() >= at)
    }

    #[inline(always)]
    fn settle(&mut self, flow: Flow) -> Flow<Status> {
        let status = match flow {
            Ok(()) if self.is_late() => Status::Failed,
            Ok(()) => Status::Success,
            Err(Halt::Literal((status, reason))) => {
                self.reason = Some(reason);
                *status
            }
            Err(raised) => return Err(raised),
        };
        Ok(*self.status.insert(status))
    }

    /// After a layer that could have returned without calling the next.
    #[inline(always)]
    fn guard(&mut self, flow: Flow) -> Flow<Status> {
        flow?;
        match self.status {
            Some(status) => Ok(status),
            None => Err(Halt::Literal(&(Status::Failed, "never yielded"))),
        }
    }

    #[inline(always)]
    fn child(&mut self) -> Self {
        Self {
            chain: self.chain.share(),
            deadline: self.deadline,
            ..Self::default()
        }
    }

    #[inline(always)]
    fn end<T>(&mut self, task: T, flow: Flow<Status>) -> Ended<T> {
        let status = match flow {
            Ok(status) | Err(Halt::Literal(&(status, _))) => status,
            Err(Halt::Raised(error)) => return Err(error),
        };
        Ok(Outcome {
            task,
            status,
            _reason: self.reason,
            _chain: std::mem::take(&mut self.chain),
        })
    }
}

pin_project_lite::pin_project! {
    /// Looks for news of a deadline whenever its future waits.
    struct Watched<F> {
        #[pin]
        future: F,
    }
}

impl<F: Future> Future for Watched<F> {
    type Output = F::Output;

    #[inline(always)]
    fn poll(self: Pin<&mut Self>, waker: &mut std::task::Context<'_>) -> Poll<F::Output> {
        let poll = self.project().future.poll(waker);
        if poll.is_pending() && HAS_NEWS.get() {
            rare_path();
        }
        poll
    }
}

/// Keeps the optimizer from proving that there is never any news.
fn prepare() {
    HAS_NEWS.set(black_box(false));
}
