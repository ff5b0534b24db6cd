//! Running nested tasks concurrently, as futures or on scoped threads. Joins and batches share this.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use crate::RunContext;
use crate::context::actions::state::ActionsCell;
use crate::context::fork::{Fork, Strand};
use crate::run::rollback::ContextHolder;
use crate::support::ambient::Correlator;
use crate::support::executor::Runtime;
use crate::support::waiting::lock;

/// The context of one concurrent run. When it is dropped, the run's actions go to its [`Branches`].
pub struct Branch {
    pub(super) index: usize,
    pub(super) cx: RunContext,
    strand: Strand,
}

impl ContextHolder for Branch {
    fn context(&mut self) -> &mut RunContext {
        &mut self.cx
    }
}

impl Drop for Branch {
    fn drop(&mut self) {
        self.strand
            .end(self.cx.leave_branch().map(|actions| Box::new(actions) as _));
    }
}

/// The parent of some concurrent runs. It must outlive them, because its drop gives their actions to
/// the parent, in declared order.
pub(super) struct Branches<'a> {
    pub(super) parent: &'a mut RunContext,

    fork: Arc<Fork>,
    count: usize,
}

impl<'a> Branches<'a> {
    pub(super) fn new(parent: &'a mut RunContext) -> Self {
        Self {
            fork: Fork::new(parent.strand().cloned()),
            parent,

            count: 0,
        }
    }

    pub(super) fn next(&mut self) -> Branch {
        let (index, strand) = (self.count, self.fork.strand(self.count));
        self.count += 1;
        Branch {
            index,
            cx: self.parent.branch(strand.clone()),
            strand,
        }
    }
}

impl Drop for Branches<'_> {
    fn drop(&mut self) {
        for actions in self
            .fork
            .take_left()
            .filter_map(|left| left.downcast::<ActionsCell>().ok())
        {
            self.parent.adopt_actions(*actions);
        }
    }
}

/// Polls the futures that `start` gives, at most `limit` at once, until it gives none and all have
/// ended. `record` gets each output with its index.
pub(super) async fn poll_all<State, F: Future>(
    state: &mut State,
    limit: usize,
    mut start: impl FnMut(&mut State) -> Option<(usize, F)>,
    mut record: impl FnMut(&mut State, usize, F::Output),
) {
    let mut running = FuturesUnordered::new();
    loop {
        while running.len() < limit
            && let Some((index, run)) = start(state)
        {
            running.push(async move { (index, run.await) });
        }
        let Some((index, output)) = running.next().await else {
            return;
        };
        record(state, index, output);
    }
}

/// A run with its context, which any thread can call.
pub(super) type Prepared<'a, Output> = Box<dyn FnOnce() -> Output + Send + 'a>;

/// [`poll_all`] for sync runs, on at most `limit` scoped threads. After a panic no further run
/// starts, and the panic goes on once the others have ended.
pub(super) fn call_all<'a, State, Output: Send>(
    state: &mut State,
    limit: usize,
    mut start: impl FnMut(&mut State) -> Option<(usize, Prepared<'a, Output>)>,
    mut record: impl FnMut(&mut State, usize, Output),
) {
    let (to_do, queue) = mpsc::channel::<(usize, Prepared<'a, Output>)>();
    let ((done, ends), queue, within) = (mpsc::channel(), Mutex::new(queue), surroundings());
    let work = || {
        let next = || lock(&queue).recv();
        while let Ok((index, run)) = next() {
            let _ = done.send((index, catch_unwind(AssertUnwindSafe(run))));
        }
    };
    let mut panic = None;
    thread::scope(|scope| {
        // The sender moves into this closure, so that the threads also end if `start` panics.
        let to_do = to_do;
        let (mut running, mut threads) = (0, 0);
        loop {
            while running < limit
                && panic.is_none()
                && let Some(prepared) = start(state)
            {
                let _ = to_do.send(prepared);
                running += 1;
                if running > threads {
                    threads += 1;
                    scope.spawn(|| within(&work));
                }
            }
            match (running > 0).then(|| ends.recv()) {
                Some(Ok((index, Ok(output)))) => record(state, index, output),
                Some(Ok((_, Err(payload)))) => panic = panic.take().or(Some(payload)),
                _ => break,
            }
            running -= 1;
        }
    });
    if let Some(payload) = panic {
        resume_unwind(payload);
    }
}

/// Gives a function that runs code on any thread with the calling thread's runtime, correlation id
/// and span.
fn surroundings() -> impl Fn(&dyn Fn()) + Sync {
    let (runtime, id) = (Runtime::current(), Correlator::current());
    #[cfg(feature = "tracing")]
    let (span, subscriber) = (
        tracing::Span::current(),
        tracing::dispatcher::get_default(Clone::clone),
    );
    move |run| {
        #[cfg(feature = "tracing")]
        let _guards = (tracing::dispatcher::set_default(&subscriber), span.enter());
        runtime.enter(|| Correlator::scope_if(id.clone(), run));
    }
}
