//! [`Engine`]: all that jobs and durable undo do in the same way on every queue.

pub(super) mod events;
pub(super) mod fence;
mod interface;
mod lossless;
#[cfg(feature = "postgres")]
mod open_fence;
pub(super) mod payload;
pub(super) mod tasks;
mod turn;

use std::fmt;
use std::sync::Arc;

use crate::RunContext;
pub use fence::Fence;
pub use interface::{End, NewJob, Queue, QueueResult, Side, StoredJob};
pub use tasks::Tasks;
use turn::Turn;

/// The value in a context through which [`enqueue`](RunContext::enqueue), [`schedule`](RunContext::schedule) and
/// [`on_undo_durably`](RunContext::on_undo_durably) write. Clones are cheap.
///
/// You get one from a queue's `engine()`. The embedded `Jobs` may also go in the context as it is. If a context has
/// both, the `Engine` writes, and a warning says so once.
///
/// The methods are for those who adapt another [`Queue`].
#[derive(Clone)]
pub struct Engine {
    pub(super) queue: Arc<dyn Queue>,
    pub(super) fence: Fence,
    pub(super) tasks: Arc<Tasks>,
}

impl Engine {
    /// The engine of a queue whose undos this fence guards.
    pub fn new(queue: impl Queue, fence: Fence, tasks: Tasks) -> Self {
        Self {
            queue: Arc::new(queue),
            fence,
            tasks: Arc::new(tasks),
        }
    }

    /// Gives a job or an undo that is due its turn, and tells logs and metrics. It catches a panic.
    pub async fn run(&self, job: &StoredJob, context: &(dyn Fn() -> RunContext + Sync)) -> End {
        let turn = Turn {
            queue: &*self.queue,
            fence: &self.fence,
            tasks: &self.tasks,
            context,
        };
        turn.run(job).await
    }

    /// Deletes a batch of the undos that commits have cancelled, and says whether there may be more.
    ///
    /// # Errors
    /// If the database or the queue refuses.
    pub async fn sweep(&self) -> QueueResult<bool> {
        self.fence.sweep(&*self.queue).await
    }
}

impl fmt::Debug for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Engine")
            .field("queue", &self.queue.name())
            .field("tasks", &self.tasks)
            .finish_non_exhaustive()
    }
}
