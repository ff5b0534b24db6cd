//! What a queue has to provide, and the jobs that pass between it and an [`Engine`](super::Engine).

use std::time::Duration;

use futures_util::future::BoxFuture;
use serde::Serialize;
use serde_json::Value;

use super::payload;
use crate::{AsyncTask, Flow, RunContext};

/// How many attempts a job or an undo has unless it says otherwise.
pub(super) const ATTEMPTS: u32 = 25;

/// What a [`Queue`] gives for a statement of its own.
pub type QueueResult<V> = Result<V, Box<dyn std::error::Error + Send + Sync>>;

/// Stores jobs for an [`Engine`](super::Engine). Its worker passes each job that is due to
/// [`Engine::run`](super::Engine::run), and calls [`Engine::sweep`](super::Engine::sweep) now and then.
///
/// All but [`add`](Self::add) must use no connection of the application's pool. The operations could hold them
/// all, each waiting for one more.
pub trait Queue: Send + Sync + 'static {
    /// What logs call this queue.
    fn name(&self) -> &'static str;

    /// Writes a job in the run's open transaction.
    fn add<'a>(&'a self, cx: &'a mut RunContext, job: NewJob) -> BoxFuture<'a, Flow>;

    /// Writes an undo, and gives its id once it is on disk.
    fn add_undo(&self, undo: NewJob) -> BoxFuture<'_, QueueResult<String>>;

    /// The ids of those undos that are still stored, in any state.
    fn find_undos<'a>(&'a self, ids: &'a [String]) -> BoxFuture<'a, QueueResult<Vec<String>>>;

    /// Deletes undos, and returns once that is on disk. One that is running must at least not run again.
    fn delete_undos<'a>(&'a self, ids: &'a [String]) -> BoxFuture<'a, QueueResult<()>>;

    /// Up to `limit` undos of the same operation that are waiting or running, nearest to this one first.
    fn neighbours<'a>(
        &'a self,
        undo: &'a StoredJob,
        side: Side,
        limit: u32,
    ) -> BoxFuture<'a, QueueResult<Vec<StoredJob>>>;
}

/// The undos that were written before one, or those that were written after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    /// Before it.
    Earlier,
    /// After it.
    Later,
}

/// A job or an undo to write.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NewJob {
    /// The queue's name, which is empty for an undo.
    pub queue: String,
    /// JSON that holds no NUL as such, though it may have the escape for one.
    pub payload: String,
    /// A digest of its [`unique`](crate::jobs::Schedule::unique) key.
    pub key: Option<String>,
    /// The operation of an undo, in 26 letters and digits.
    pub operation: Option<String>,
    /// How long from now it falls due.
    pub delay: Duration,
    /// How often it may be tried.
    pub attempts: u32,
}

impl NewJob {
    /// A job that no operation writes, such as a periodic one.
    ///
    /// # Errors
    /// If the task would not come back as it is. See [`enqueue`](RunContext::enqueue).
    pub fn new(queue: &str, task: &(impl AsyncTask + Serialize)) -> Flow<Self> {
        Ok(Self::of_payload(queue, payload::write(task, None, None)?))
    }

    pub(in crate::jobs) fn of_payload(queue: &str, payload: String) -> Self {
        Self {
            queue: queue.to_owned(),
            payload,
            key: None,
            operation: None,
            delay: Duration::ZERO,
            attempts: ATTEMPTS,
        }
    }
}

/// A job or an undo as a queue has stored it.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct StoredJob {
    /// The queue's id for it.
    pub id: String,
    /// The queue's name.
    pub queue: String,
    /// What was written as its payload.
    pub payload: Vec<u8>,
    /// The operation of an undo.
    pub operation: Option<String>,
    /// How many attempts it has spent.
    pub failures: u32,
    /// How many it has in all.
    pub attempts: u32,
    /// The key in the embedded queue's table.
    pub(in crate::jobs) key: String,
    /// Whether it is an undo that a commit cancels with a marker, as the first format did.
    pub(in crate::jobs) has_marker: bool,
}

/// What is to become of a job that has had its turn. No text in it has a NUL.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum End {
    /// It is finished, with this report. An undo has none.
    Done(Value),
    /// A limit turned it away. It is to run again after this long, with no attempt spent.
    Throttled(Duration),
    /// It is an undo whose turn has not come. It is to be looked at after this long, with no attempt spent.
    Wait(Duration),
    /// It has spent an attempt on this error, and is to run again after this long.
    Retry(String, Duration),
    /// It has failed for good.
    Stuck(String),
    /// This process knows no such task, or cannot read its payload. Another may.
    Unreadable(String),
}
