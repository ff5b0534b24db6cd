//! The loop that claims jobs, runs them and stores their ends.
//!
//! It is not apalis's worker, which ends at any database error, and sends no heartbeat while a batch
//! waits for a place or while it stops.

use std::collections::HashMap;
use std::fmt::Display;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{Either, pending, select};
use tokio::task::{Id, JoinError, JoinSet};
use tokio::time::{Instant, sleep, timeout};

use super::heartbeat::Heartbeat;
use super::insert::new_id;
use super::table::{Ending, Table, UNDO_QUEUES};
use super::takeover::SILENCE;
use super::turns::Turns;
use crate::RunContext;
use crate::jobs::engine::events::{Event, emit};
use crate::jobs::engine::{End, Engine, QueueResult, StoredJob};
use crate::support::log::log;

/// How often an idle worker looks for jobs.
const POLL: Duration = Duration::from_millis(200);
/// How often it tidies, and how long it waits after a database error.
const UPKEEP: Duration = Duration::from_secs(1);
/// How long a worker that is told to stop waits for statements that store no job's end.
const LAST_WORDS: Duration = Duration::from_secs(2);

pub(super) type NewContext = Arc<dyn Fn() -> RunContext + Send + Sync>;

/// Gives a job its turn. One that cannot be read is stuck, until a worker that can read it finds it.
pub(super) async fn run(engine: Engine, context: NewContext, job: StoredJob) -> (StoredJob, End) {
    let end = engine.run(&job, &*context).await;
    if let End::Unreadable(why) = &end {
        emit(&job, Event::Stuck(why));
    }
    (job, end)
}

pub(super) fn new_worker_id() -> String {
    format!("cmdx-{}", new_id())
}

/// Serves some queues of one table.
pub(super) struct Worker {
    engine: Engine,
    context: NewContext,
    concurrency: usize,
    id: String,
    table: Table,
    queues: Vec<String>,
    turns: Turns,
    heartbeat: Option<Heartbeat>,
    running: JoinSet<(StoredJob, End)>,
    /// The job of each task that is running.
    job_ids: HashMap<Id, String>,
    /// The ends that have yet to be stored.
    endings: Vec<Ending>,
    /// Whether a job is waiting to run alone, so that no other is to start.
    has_suspect: bool,
    /// Whether the job that was started last is to run alone.
    is_alone: bool,
    /// See [`Table::heal`].
    heal_cursor: String,
    /// This is `None` while tidying is due at once.
    next_upkeep: Option<Instant>,
}

impl Worker {
    pub(super) fn new(
        engine: &Engine,
        context: NewContext,
        concurrency: usize,
        table: &Table,
        queues: Vec<String>,
    ) -> Self {
        Self {
            engine: engine.clone(),
            context,
            concurrency,
            id: new_worker_id(),
            table: table.clone(),
            turns: Turns::new(queues.clone()),
            queues,
            heartbeat: None,
            running: JoinSet::new(),
            job_ids: HashMap::new(),
            endings: Vec::new(),
            has_suspect: false,
            is_alone: false,
            heal_cursor: String::new(),
            next_upkeep: None,
        }
    }

    /// The signal is polled all the time, since it may be running the very operations that a statement waits for.
    pub(super) async fn run_until(mut self, signal: impl Future<Output = ()> + Clone) {
        if self.queues.is_empty() {
            return;
        }
        while signal.clone().now_or_never().is_none() {
            let too_late = signal.clone().then(|()| sleep(LAST_WORDS));
            let served = match select(pin!(self.serve()), pin!(too_late)).await {
                Either::Left((served, _)) => tolerate(served),
                Either::Right(_) => break,
            };
            let pause = match served {
                Some(()) if self.next_upkeep.is_none() => Duration::ZERO,
                Some(()) => POLL,
                None => UPKEEP,
            };
            self.wait(pause, signal.clone()).await;
        }
        // An end that cannot be stored is given up once another worker would take its job over anyway.
        let mut last_ran = Instant::now();
        loop {
            let stored = timeout(SILENCE, self.table.end(&self.id, &mut self.endings)).await;
            let is_over =
                tolerate(stored).and_then(tolerate).is_some() || last_ran.elapsed() > SILENCE;
            match self.running.is_empty() {
                true if is_over => break,
                true => sleep(UPKEEP).await,
                false => {
                    self.wait(UPKEEP, pending()).await;
                    last_ran = Instant::now();
                }
            }
        }
        let _ = timeout(
            LAST_WORDS,
            self.table.release_unknown(&self.id, &self.queues, &[]),
        )
        .await;
    }

    /// Waits until a job ends, the pause is over or the signal is given.
    async fn wait(&mut self, pause: Duration, signal: impl Future<Output = ()>) {
        let next = async {
            match self.running.is_empty() {
                true => sleep(pause).map(|()| None).await,
                false => timeout(pause, self.running.join_next_with_id())
                    .await
                    .ok()
                    .flatten(),
            }
        };
        let mut ended = match select(pin!(signal), pin!(next)).await {
            Either::Left(_) => return,
            Either::Right((ended, _)) => ended,
        };
        while let Some(result) = ended {
            self.collect(result);
            ended = self.running.try_join_next_with_id();
        }
    }

    fn collect(&mut self, result: Result<(Id, (StoredJob, End)), JoinError>) {
        self.job_ids.remove(
            &result
                .as_ref()
                .map_or_else(JoinError::id, |(task, _)| *task),
        );
        if let Ok((_, (job, end))) = result {
            self.turns.note(&job.queue, &end);
            self.endings.push(Ending::new(job, end));
        }
    }

    /// One round: stores the ends, tidies if that is due, and fills the free places.
    async fn serve(&mut self) -> sqlx::Result<()> {
        if self.heartbeat.is_none() {
            self.heartbeat = Some(Heartbeat::start(&self.table, &self.id, &self.queues).await?);
        }
        self.table.end(&self.id, &mut self.endings).await?;
        if self.next_upkeep.is_none_or(|at| at <= Instant::now()) {
            // A failure here must not keep jobs from running.
            let has_more = tolerate(self.upkeep().await) == Some(true);
            self.next_upkeep = (!has_more).then(|| Instant::now() + UPKEEP);
        }
        for job in self.claim().await? {
            let (id, run) = (
                job.id.clone(),
                run(self.engine.clone(), Arc::clone(&self.context), job),
            );
            self.job_ids.insert(self.running.spawn(run).id(), id);
        }
        Ok(())
    }

    /// A job that has been taken over may be what killed its worker, so it runs with no other beside it.
    async fn claim(&mut self) -> sqlx::Result<Vec<StoredJob>> {
        if (self.has_suspect || self.is_alone) && !self.running.is_empty() {
            return Ok(Vec::new());
        }
        if self.has_suspect {
            let suspect = self.table.claim(&self.id, &self.queues, 1, true).await?;
            (self.has_suspect, self.is_alone) = (!suspect.is_empty(), true);
            if self.has_suspect {
                return Ok(suspect);
            }
        }
        self.is_alone = false;
        match (self.concurrency - self.running.len(), self.turns.next()) {
            (free @ 1.., queues) if !queues.is_empty() => {
                self.table.claim(&self.id, &queues, free, false).await
            }
            _ => Ok(Vec::new()),
        }
    }

    /// Puts back the jobs that nobody runs, deletes what is no longer needed, and says whether there is more.
    async fn upkeep(&mut self) -> QueueResult<bool> {
        let (table, queues) = (&self.table, &self.queues);
        table
            .release_unknown(
                &self.id,
                queues,
                &Vec::from_iter(self.job_ids.values().cloned()),
            )
            .await?;
        if self.heartbeat.as_ref().is_some_and(Heartbeat::is_steady) {
            table.take_over(&self.id, queues).await?;
        }
        self.has_suspect = table.has_suspect(queues).await?;
        table.give_up_exhausted(queues).await?;
        table.forget_workers().await?;
        let has_more = table
            .heal(queues, &self.engine.tasks, &mut self.heal_cursor)
            .await?
            | table.delete_finished(queues).await?;
        Ok(has_more | (*queues == UNDO_QUEUES && self.engine.sweep().await?))
    }
}

/// Logs an error, which the worker outlives.
fn tolerate<V>(result: Result<V, impl Display>) -> Option<V> {
    result
        .inspect_err(|error| {
            log!(
                WARN,
                "the worker met a database error, and goes on: {error}"
            )
        })
        .ok()
}
