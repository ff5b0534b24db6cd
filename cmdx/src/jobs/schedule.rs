//! Writing a job in the open transaction.

use std::fmt;
use std::time::Duration;

use serde::Serialize;
use sha2::{Digest, Sha256};

use super::engine::{NewJob, payload};
use super::lookup;
use crate::{AsyncTask, Flow, RunContext};
use futures_util::future::BoxFuture;

impl RunContext {
    /// Writes a job for this queue in the open transaction, so that the job exists exactly if the commit
    /// does, and survives a crash. It carries this run's correlation id.
    ///
    /// It goes to the context's [`Engine`](super::Engine). With none, it goes to the tables that `Jobs::open` makes in
    /// that database. The [module](crate::jobs) has an example. Needs the `jobs` feature.
    ///
    /// # Errors
    /// If no transaction is open, or the database refuses. Also if JSON cannot hold the task as it is: it
    /// has an input that serde skips, a float that is not finite, a `Some(None)`, or over 256 levels.
    pub fn enqueue<'a>(
        &'a mut self,
        queue: &'a str,
        task: impl AsyncTask + Serialize,
    ) -> BoxFuture<'a, Flow> {
        self.schedule(queue, task).into_future()
    }

    /// [`enqueue`](Self::enqueue) with options. The job is written when the [`Schedule`] is awaited.
    pub fn schedule(&mut self, queue: &str, task: impl AsyncTask + Serialize) -> Schedule<'_> {
        let payload = payload::write(&task, payload::correlation_id(self), None);
        Schedule {
            cx: self,
            job: payload.map(|payload| NewJob::of_payload(queue, payload)),
        }
    }
}

/// A job that has yet to be written, from [`RunContext::schedule`]. The [module](crate::jobs) has an example.
#[must_use = "the job is written only when this is awaited"]
pub struct Schedule<'a> {
    cx: &'a mut RunContext,
    job: Flow<NewJob>,
}

impl Schedule<'_> {
    fn with(mut self, change: impl FnOnce(&mut NewJob)) -> Self {
        if let Ok(job) = &mut self.job {
            change(job);
        }
        self
    }

    /// Runs the job no sooner than this. SQLite rounds the time up to a whole second.
    pub fn after(self, delay: Duration) -> Self {
        self.with(|job| job.delay = delay)
    }

    /// Leaves the job out if one with this key is waiting on its queue, which then starts only after this commit.
    ///
    /// The key is free while that job runs, so a job can schedule itself. On Postgres, a key that another open
    /// transaction has written is waited for.
    pub fn unique(self, key: impl fmt::Display) -> Self {
        self.with(|job| job.key = Some(format!("{:x}", Sha256::digest(key.to_string()))))
    }

    /// Tries the job this often before it is stuck: 25 times by default, and at least once.
    pub fn attempts(self, attempts: u32) -> Self {
        self.with(|job| job.attempts = attempts.max(1))
    }
}

impl<'a> IntoFuture for Schedule<'a> {
    type Output = Flow;
    type IntoFuture = BoxFuture<'a, Flow>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            let job = self.job?;
            match lookup::engine(self.cx).map(|engine| engine.queue.clone()) {
                Some(queue) => queue.add(self.cx, job).await,
                #[cfg(feature = "__queue")]
                None => super::queue::insert::add(self.cx, job).await,
                #[cfg(not(feature = "__queue"))]
                None => Err(crate::MissingValue::of::<super::Engine>().into()),
            }
        })
    }
}

impl fmt::Debug for Schedule<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Schedule")
            .field("queue", &self.job.as_ref().ok().map(|job| &job.queue))
            .finish_non_exhaustive()
    }
}
