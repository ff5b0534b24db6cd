//! The loop that claims jobs, runs them and stores their ends.
//!
//! It is not apalis's worker, which ends at any database error, and sends no heartbeat while a batch
//! waits for a place or while it stops.

use std::collections::HashMap;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{Either, pending, select};
use serde_json::Value;
use tokio::task::{Id, JoinError, JoinSet};
use tokio::time::{Instant, sleep, timeout};

use super::attempt::{Attempt, NewContext};
use super::events::{Event, emit};
use super::heartbeat::{Heartbeat, SILENCE};
use super::table::{BATCH, Ending, Table, UNDO_QUEUE};
use super::{Jobs, payload};
use crate::support::log::log;

/// How often an idle worker looks for jobs.
const POLL: Duration = Duration::from_millis(200);
/// How often it tidies, and how long it waits after a database error.
const UPKEEP: Duration = Duration::from_secs(1);
/// How long a round of statements may take. A server that has vanished would never answer.
const PATIENCE: Duration = Duration::from_secs(120);
const KEEP_FINISHED: Duration = Duration::from_secs(24 * 3600);
const KEEP_WORKERS: Duration = Duration::from_secs(600);

/// Serves some queues of one table.
pub(super) struct Worker {
    jobs: Jobs,
    context: NewContext,
    id: Arc<str>,
    table: Table,
    queues: Vec<String>,
    heartbeat: Option<Heartbeat>,
    running: JoinSet<Option<Ending>>,
    /// The job of each task that is running.
    job_ids: HashMap<Id, String>,
    /// The ends that have yet to be stored.
    endings: Vec<Ending>,
    /// This is `None` while tidying is due at once.
    next_upkeep: Option<Instant>,
}

impl Worker {
    pub(super) fn of_jobs(jobs: &Jobs, context: NewContext) -> Self {
        let queues = jobs
            .settings
            .jobs
            .keys()
            .filter(|queue| *queue != UNDO_QUEUE);
        Self::new(jobs, context, &jobs.store.main, queues.cloned().collect())
    }

    pub(super) fn of_undos(jobs: &Jobs, context: NewContext) -> Self {
        Self::new(
            jobs,
            context,
            jobs.store.undos(),
            vec![UNDO_QUEUE.to_owned()],
        )
    }

    fn new(jobs: &Jobs, context: NewContext, table: &Table, queues: Vec<String>) -> Self {
        Self {
            jobs: jobs.clone(),
            context,
            id: format!("cmdx-{}", payload::new_id()).into(),
            table: table.clone(),
            queues,
            heartbeat: None,
            running: JoinSet::new(),
            job_ids: HashMap::new(),
            endings: Vec::new(),
            next_upkeep: None,
        }
    }

    pub(super) async fn run_until(mut self, signal: impl Future<Output = ()>) {
        let mut signal = pin!(signal);
        while !self.queues.is_empty() && signal.as_mut().now_or_never().is_none() {
            let pause = match tolerate(self.serve()).await {
                Some(()) if self.next_upkeep.is_none() => Duration::ZERO,
                Some(()) => POLL,
                None => UPKEEP,
            };
            if self.wait(pause, signal.as_mut()).await {
                break;
            }
        }
        // An end that cannot be stored is given up once another worker would take its job over anyway.
        let mut last_ran = Instant::now();
        while tolerate(self.store_endings()).await.is_none() && last_ran.elapsed() < SILENCE
            || !self.running.is_empty()
        {
            let was_running = !self.running.is_empty();
            self.wait(UPKEEP, pin!(pending())).await;
            if was_running {
                last_ran = Instant::now();
            }
        }
    }

    /// Waits until a job ends, the pause is over or the signal is given, and says whether it was the signal.
    async fn wait(&mut self, pause: Duration, signal: Pin<&mut impl Future<Output = ()>>) -> bool {
        let next = async {
            match self.running.is_empty() {
                true => sleep(pause).map(|()| None).await,
                false => timeout(pause, self.running.join_next_with_id())
                    .await
                    .ok()
                    .flatten(),
            }
        };
        let mut ended = match select(signal, pin!(next)).await {
            Either::Left(_) => return true,
            Either::Right((ended, _)) => ended,
        };
        while let Some(result) = ended {
            self.collect(result);
            ended = self.running.try_join_next_with_id();
        }
        false
    }

    fn collect(&mut self, result: Result<(Id, Option<Ending>), JoinError>) {
        let (task, ending) = result.unwrap_or_else(|error| (error.id(), None));
        self.job_ids.remove(&task);
        self.endings.extend(ending);
    }

    /// One round: stores the ends, fills the free places, and tidies if that is due.
    async fn serve(&mut self) -> sqlx::Result<()> {
        if self.heartbeat.is_none() {
            self.heartbeat = Some(Heartbeat::start(&self.table, &self.id).await?);
        }
        self.store_endings().await?;
        if self.next_upkeep.is_none_or(|at| at <= Instant::now()) {
            // A failure here must not keep jobs from running.
            let has_more = tolerate(self.upkeep()).await == Some(true);
            self.next_upkeep = (!has_more).then(|| Instant::now() + UPKEEP);
        }
        let free = self.jobs.settings.concurrency - self.running.len();
        if free == 0 {
            return Ok(());
        }
        for job in self.table.claim(&self.id, &self.queues, free).await? {
            let job_id = job.id.clone();
            let attempt = Attempt {
                jobs: self.jobs.clone(),
                context: Arc::clone(&self.context),
                worker: Arc::clone(&self.id),
                job,
            };
            self.job_ids
                .insert(self.running.spawn(attempt.run()).id(), job_id);
        }
        Ok(())
    }

    async fn store_endings(&mut self) -> sqlx::Result<()> {
        if self.endings.is_empty() {
            return Ok(());
        }
        if let Err(error) = self.table.end(&self.id, &self.endings).await {
            // With the classes 22 and 54, Postgres refuses a value, such as text that its encoding lacks.
            let code = error.as_database_error().and_then(|error| error.code());
            if code.is_some_and(|code| code.len() == 5 && ["22", "54"].contains(&&code[..2])) {
                self.endings.iter_mut().for_each(keep_only_ascii);
            }
            return Err(error);
        }
        self.endings.clear();
        Ok(())
    }

    /// Puts back the jobs that nobody runs, deletes what is no longer needed, and says whether there is more.
    async fn upkeep(&self) -> sqlx::Result<bool> {
        let (table, queues) = (&self.table, &self.queues);
        // A claim whose answer was lost has locked jobs that this worker does not know of.
        for id in table.locked_by(&self.id).await? {
            if !self.job_ids.values().any(|running| *running == id) {
                table.release(&self.id, &id).await?;
            }
        }
        let orphans = table.orphans(queues, SILENCE).await?;
        if self.heartbeat.as_ref().is_some_and(Heartbeat::is_steady) {
            for (worker, id) in orphans.iter().filter(|(worker, _)| **worker != *self.id) {
                if let Some(job) = table.release(worker, id).await? {
                    emit(&job, Event::TakenOver);
                }
            }
        }
        for job in table.give_up_exhausted(queues).await? {
            emit(&job, Event::Stuck("it has no attempts left"));
        }
        let finished = table.finished(queues, KEEP_FINISHED).await?;
        table.delete(&finished).await?;
        table.forget_workers(KEEP_WORKERS).await?;
        let has_markers = queues == &[UNDO_QUEUE] && self.jobs.store.tidy().await?;
        Ok(has_markers || finished.len() == BATCH)
    }
}

/// Logs an error, which the worker outlives.
async fn tolerate<V>(statements: impl Future<Output = sqlx::Result<V>>) -> Option<V> {
    let result = timeout(PATIENCE, statements)
        .await
        .unwrap_or(Err(sqlx::Error::PoolTimedOut));
    result
        .inspect_err(|error| {
            log!(
                WARN,
                "the worker met a database error, and goes on: {error}"
            )
        })
        .ok()
}

fn keep_only_ascii(ending: &mut Ending) {
    match &mut ending.result {
        Some(Ok(report)) => *report = Value::Null,
        Some(Err(error)) => {
            *error = error
                .chars()
                .take(2000)
                .map(|own| if own.is_ascii() { own } else { '?' })
                .collect()
        }
        None => {}
    }
}
