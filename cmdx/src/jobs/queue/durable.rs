//! Writing an undo to disk before the effect that it takes back.

use std::any::{Any, TypeId};
use std::panic::Location;
use std::sync::Arc;

use serde::Serialize;

use super::store::Store;
use super::table::{NewJob, UNDO_QUEUE};
use super::{Jobs, operation, payload};
use crate::compose::action::OfAsyncTask;
use crate::context::transactional::UndoRecord;
use crate::db::open::OpenTransaction;
use crate::db::operation::CancelUndos;
use crate::{Action, AsyncTask, Flow, Halt, RunContext};
use futures_util::future::BoxFuture;

impl RunContext {
    /// [`on_undo`](Self::on_undo) for a task that must run even if the process dies. It returns once the
    /// task is on disk, so await it before the effect. The [module](crate::jobs#durable-undo) has an example and
    /// the rules. Needs the `apalis-sqlite` or `apalis-postgres` feature.
    ///
    /// # Errors
    /// Unless the context has [`Jobs`], with this task [registered](Jobs::undo), and the outermost run has
    /// an open, writable `Transaction` that began on that database with `Jobs` already in the context.
    /// Also if the task cannot be written, as for [`enqueue`](Self::enqueue).
    pub fn on_undo_durably<T: AsyncTask + Serialize + 'static>(
        &mut self,
        task: T,
    ) -> BoxFuture<'_, Flow> {
        Box::pin(async move {
            let (store, job) = undo_job(self, &task)?;
            // The action comes first, so that a commit cancels even a job whose write seemed to fail.
            let action = Action::<OfAsyncTask>::__box(task, Location::caller());
            let record = UndoJob {
                id: job.id.clone(),
                store: Arc::clone(&store),
            };
            self.register_durable(action, Arc::new(record));
            Ok(store.undo_writer.add(&job).await?)
        })
    }
}

fn undo_job<T: Serialize + 'static>(cx: &mut RunContext, task: &T) -> Flow<(Arc<Store>, NewJob)> {
    let refuse = |why: &str| Halt::from(format!("`on_undo_durably` cannot write the undo: {why}"));
    let jobs = cx.get::<Jobs>().cloned();
    let Jobs { store, settings } = jobs.ok_or_else(|| refuse("the context has no `Jobs`"))?;
    let name = settings.undo_name(TypeId::of::<T>()).ok_or_else(|| {
        refuse(&format!(
            "`{}` is not registered with `Jobs::undo`",
            std::any::type_name::<T>()
        ))
    })?;
    let open = OpenTransaction::outermost(cx).map(|open| Arc::clone(&open.state));
    let state = open
        .filter(|state| !state.has_ended())
        .ok_or_else(|| refuse("the outermost run has no open `Transaction`"))?;
    state.health.check()?;
    if !store.backend.covers(&*state.driver) {
        return Err(refuse(
            "the outermost `Transaction` is not on the database of `Jobs`",
        ));
    }
    let operation = state.operation.as_ref().map_err(|why| refuse(why))?;
    let id = payload::correlation_id(cx).unwrap_or_else(|| cx.chain_id().to_string());
    let job = NewJob {
        id: payload::new_id(),
        queue: UNDO_QUEUE.to_owned(),
        payload: payload::write(task, Some(id), Some(name))?,
        key: Some(operation::next_key(operation)),
        delay: settings.undo_delay,
        attempts: settings.undo_attempts,
    };
    Ok((store, job))
}

/// How a transaction that `cx` begins cancels durable undos, if the context has [`Jobs`].
pub(crate) fn cancel_undos(cx: &RunContext) -> Option<CancelUndos> {
    cx.get::<Jobs>()?;
    Some(|records| {
        let jobs = records
            .iter()
            .filter_map(|record| (&**record as &dyn Any).downcast_ref::<UndoJob>());
        let table = &jobs.clone().next()?.store.main;
        Some(table.mark(jobs.map(|job| &*job.id)))
    })
}

/// The job that stands for a durable undo action.
struct UndoJob {
    id: String,
    store: Arc<Store>,
}

impl UndoRecord for UndoJob {
    fn delete(self: Arc<Self>) -> BoxFuture<'static, Flow> {
        let delete = async move {
            self.store
                .undo_writer
                .delete(std::slice::from_ref(&self.id))
                .await
        };
        // After its runtime has shut down, an action goes on in a thread where sqlx would panic.
        let running = tokio::runtime::Handle::try_current().map(|runtime| runtime.spawn(delete));
        Box::pin(async move { Ok(running?.await??) })
    }
}
