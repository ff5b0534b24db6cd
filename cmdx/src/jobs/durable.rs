//! Writing an undo to disk before the effect that it takes back, and cancelling it at the commit.

use std::any::{Any, TypeId};
use std::panic::Location;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::future::BoxFuture;
use serde::Serialize;

use super::engine::{Engine, NewJob, QueueResult, payload};
use super::lookup;
use crate::compose::action::OfAsyncTask;
use crate::context::transactional::{Cancellations, UndoRecord};
use crate::db::driver::{Connection, Driver};
use crate::db::drivers::refusal_of;
use crate::db::open::OpenTransaction;
use crate::db::operation::{CancelUndos, Operation};

use crate::db::saga::SagaState;
use crate::support::clock;
use crate::{Action, AsyncTask, Flow, Halt, RunContext};

impl RunContext {
    /// [`on_undo`](Self::on_undo) for a task that must run even if the process dies. It returns once the
    /// task is on disk, so await it before the effect. The [module](crate::jobs#durable-undo) has an example and
    /// the rules. Needs the `jobs` feature.
    ///
    /// # Errors
    /// Unless the context has an [`Engine`] or `Jobs`, with this task registered as an undo, and the outermost run has
    /// a `Saga` or an open, writable `Transaction` that began on that database with the engine already in the context.
    /// Also if the task cannot be written, as for [`enqueue`](Self::enqueue).
    pub fn on_undo_durably<T: AsyncTask + Serialize + 'static>(
        &mut self,
        task: T,
    ) -> BoxFuture<'_, Flow> {
        Box::pin(async move {
            let (record, job) = undo_job(self, &task)?;
            // The action comes first, since a write that seems to fail may yet have gone through.
            let action = Action::<OfAsyncTask>::__box(task, Location::caller());
            self.register_durable(action, Arc::clone(&record) as _);
            let id = record
                .engine
                .queue
                .add_undo(job)
                .await
                .map_err(refusal_of)?;
            record.id.get_or_init(|| id);
            Ok(())
        })
    }
}

fn undo_job<T: AsyncTask + Serialize + 'static>(
    cx: &mut RunContext,
    task: &T,
) -> Flow<(Arc<UndoJob>, NewJob)> {
    let refuse = |why: &str| Halt::from(format!("`on_undo_durably` cannot write the undo: {why}"));
    let engine = lookup::engine(cx)
        .cloned()
        .ok_or_else(|| refuse("the context has no `Jobs` and no `Engine`"))?;
    let name = engine.tasks.undo_name(TypeId::of::<T>()).ok_or_else(|| {
        refuse(&format!(
            "`{}` is not registered with `Jobs::undo`",
            std::any::type_name::<T>()
        ))
    })?;
    let saga = SagaState::of(cx);
    let open = OpenTransaction::outermost(cx).map(|open| Arc::clone(&open.state));
    let state = match (&saga, open.filter(|state| !state.has_ended())) {
        (Some(saga), _) => saga.state(),
        (None, Some(state)) => state,
        (None, None) => {
            return Err(refuse(
                "the outermost run has no open `Transaction`, and no `Saga`",
            ));
        }
    };
    if !state.has_ended() {
        state.health.check()?;
    }
    if !engine.fence.database().covers(&*state.driver) {
        return Err(refuse(
            "the outermost `Transaction` is not on the database of `Jobs`",
        ));
    }
    let operation = Arc::clone(state.operation.as_ref().map_err(|why| refuse(why))?);
    let id = payload::correlation_id(cx).unwrap_or_else(|| cx.chain_id().to_string());
    let mut job = NewJob::of_payload("", payload::write(task, Some(id), Some(name))?);
    job.operation = Some(ulid::Ulid(operation.id).to_string());
    let time_left = saga
        .as_ref()
        .map_or(Duration::ZERO, |saga| clock::until(saga.deadline));
    (job.delay, job.attempts) = (
        engine.tasks.undo_delay.saturating_add(time_left),
        engine.tasks.undo_attempts,
    );
    Ok((
        Arc::new(UndoJob {
            id: OnceLock::new(),
            engine,
            operation,
            is_of_saga: saga.is_some(),
        }),
        job,
    ))
}

/// How a transaction that `cx` begins cancels durable undos, if the context has an engine.
pub(crate) fn cancel_undos(cx: &RunContext) -> Option<CancelUndos> {
    lookup::engine(cx)?;
    Some(|driver, connection, records| Box::pin(cancel(driver, connection, records)))
}

/// A step may have had an engine of its own, so each engine's undos are cancelled by its fence.
async fn cancel(
    driver: &dyn Driver,
    connection: &mut dyn Connection,
    records: Cancellations,
) -> Flow {
    let mut groups: Vec<(&Engine, Vec<String>, Vec<String>)> = Vec::new();
    for (index, record) in records.required.iter().chain(&records.deleted).enumerate() {
        let Some(job) = (&**record as &dyn Any).downcast_ref::<UndoJob>() else {
            continue;
        };
        let is_own = |(engine, ..): &(&Engine, _, _)| Arc::ptr_eq(&engine.queue, &job.engine.queue);
        let group = match groups.iter().position(is_own) {
            Some(known) => &mut groups[known],
            None => groups.push_mut((&job.engine, Vec::new(), Vec::new())),
        };
        match (job.id.get().cloned(), index < records.required.len()) {
            (Some(id), true) => group.1.push(id),
            (None, true) => Err(
                "the run went on after `on_undo_durably` had failed, and that undo may yet run",
            )?,
            (id, false) => group.2.extend(id),
        }
    }
    for (engine, required, others) in groups {
        engine
            .fence
            .cancel(
                &*engine.queue,
                (driver, &mut *connection),
                &required,
                &others,
            )
            .await?;
    }
    Ok(())
}

/// The job that stands for a durable undo action.
struct UndoJob {
    /// This is set once the job is on disk.
    id: OnceLock<String>,
    engine: Engine,
    operation: Arc<Operation>,
    is_of_saga: bool,
}

impl UndoJob {
    async fn delete_now(self: Arc<Self>, needs_sync: bool) -> QueueResult<()> {
        if let Some(id) = self.id.get() {
            if needs_sync {
                self.engine.fence.sync().await?;
            }
            self.engine
                .queue
                .delete_undos(std::slice::from_ref(id))
                .await?;
        }
        Ok(())
    }
}

impl UndoRecord for UndoJob {
    fn is_stored(&self) -> bool {
        self.id.get().is_some()
    }

    fn delete(self: Arc<Self>, has_run: bool) -> BoxFuture<'static, Flow> {
        // What the undo wrote must be on disk first, and on SQLite that waits for the operation's open transaction.
        // Beside that the undo can have written nothing, unless it is only one of a saga's transactions.
        let is_blocked =
            has_run && self.engine.fence.needs_sync() && self.operation.is_in_transaction();
        let needs_sync = has_run && (self.is_of_saga || !is_blocked);
        let delete = self.delete_now(needs_sync);
        // After its runtime has shut down, an action goes on in a thread where sqlx would panic.
        let running = tokio::runtime::Handle::try_current().map(|runtime| runtime.spawn(delete));
        Box::pin(async move {
            match is_blocked && needs_sync {
                true => Ok(()),
                false => Ok(running?.await??),
            }
        })
    }
}
