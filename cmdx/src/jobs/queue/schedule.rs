//! Writing a job in the open transaction.

use std::fmt;
use std::time::Duration;

use serde::Serialize;
use sha2::{Digest, Sha256};

use super::payload;
use super::settings::ATTEMPTS;
use super::table::{NewJob, UNDO_QUEUE, UNIQUE};
use crate::db::open::OpenTransaction;
use crate::{AsyncTask, Flow, RunContext};
use futures_util::future::BoxFuture;

impl RunContext {
    /// Writes a job for this queue in the open transaction, so that the job exists exactly if the commit
    /// does, and survives a crash. It carries this run's correlation id.
    ///
    /// The queue's tables must be in that database: [`Jobs::open`](super::Jobs::open) makes them, and its
    /// [module](crate::jobs) has an example. Needs the `apalis-sqlite` or `apalis-postgres` feature.
    ///
    /// # Errors
    /// If no transaction is open, or the database refuses. Also if JSON cannot hold the task as it is: it
    /// has a float that is not finite, a `Some(None)`, or over 256 levels.
    pub fn enqueue<'a>(
        &'a mut self,
        queue: &'a str,
        task: impl AsyncTask + Serialize,
    ) -> BoxFuture<'a, Flow> {
        self.schedule(queue, task).into_future()
    }

    /// [`enqueue`](Self::enqueue) with options. The job is written when the [`Schedule`] is awaited.
    pub fn schedule(&mut self, queue: &str, task: impl AsyncTask + Serialize) -> Schedule<'_> {
        let id = payload::correlation_id(self);
        Schedule {
            cx: self,
            queue: queue.to_owned(),
            payload: payload::write(&task, id, None),
            key: None,
            delay: Duration::ZERO,
            attempts: ATTEMPTS,
        }
    }
}

/// A job that has yet to be written, from [`RunContext::schedule`]. The [module](crate::jobs) has an example.
#[must_use = "the job is written only when this is awaited"]
pub struct Schedule<'a> {
    cx: &'a mut RunContext,
    queue: String,
    payload: Flow<Vec<u8>>,
    key: Option<String>,
    delay: Duration,
    attempts: u32,
}

impl Schedule<'_> {
    /// Runs the job no sooner than this. SQLite rounds the time up to a whole second.
    pub fn after(self, delay: Duration) -> Self {
        Self { delay, ..self }
    }

    /// Leaves the job out if one with this key is waiting on its queue. The key is freed when a
    /// [`Jobs`](super::Jobs) worker starts that job, so a job can schedule itself. On Postgres, a key that
    /// another open transaction has written is waited for.
    pub fn unique(self, key: impl fmt::Display) -> Self {
        let key = Some(format!("{UNIQUE}{:x}", Sha256::digest(key.to_string())));
        Self { key, ..self }
    }

    /// Tries the job this often before it is stuck: 25 times by default, and at least once.
    pub fn attempts(self, attempts: u32) -> Self {
        Self {
            attempts: attempts.max(1),
            ..self
        }
    }
}

impl<'a> IntoFuture for Schedule<'a> {
    type Output = Flow;
    type IntoFuture = BoxFuture<'a, Flow>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            if self.queue == UNDO_QUEUE {
                return Err(format!("the queue `{UNDO_QUEUE}` is cmdx's own").into());
            }
            let job = NewJob {
                id: payload::new_id(),
                queue: self.queue,
                payload: self.payload?,
                key: self.key,
                delay: self.delay,
                attempts: self.attempts,
            };
            job.add(OpenTransaction::innermost(self.cx)?).await
        })
    }
}

impl fmt::Debug for Schedule<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Schedule")
            .field("queue", &self.queue)
            .finish_non_exhaustive()
    }
}
