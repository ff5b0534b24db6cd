//! What a [`Jobs`](super::Jobs) has been told: its tasks and its numbers.

use std::any::TypeId;
use std::collections::BTreeMap;
use std::time::Duration;

use serde::de::DeserializeOwned;

use crate::jobs::envelope;
use crate::jobs::run::run_once;
use crate::support::ambient::Correlator;
use crate::{AsyncTask, Error, Report, RunContext};
use futures_util::future::BoxFuture;

/// How many attempts a job has unless it says otherwise. It is apalis's number too.
pub(super) const ATTEMPTS: u32 = 25;

/// Makes one run of a task from its payload, or says why the payload does not fit the task.
pub(super) type Handler =
    fn(&str, RunContext) -> Result<BoxFuture<'static, Result<Report, Error>>, String>;

pub(super) fn handler<T: AsyncTask + DeserializeOwned + 'static>(
    text: &str,
    mut cx: RunContext,
) -> Result<BoxFuture<'static, Result<Report, Error>>, String> {
    let mut envelope = envelope::read::<T>(text)?;
    let id = envelope.correlate(&mut cx);
    let run = async move { run_once(&mut envelope.task, &mut cx).await };
    Ok(Box::pin(Correlator::scope_async(id, run)))
}

#[derive(Clone)]
pub(super) struct Settings {
    /// The task of each queue.
    pub(super) jobs: BTreeMap<String, Handler>,
    /// The task of each undo's name.
    pub(super) undos: BTreeMap<String, Handler>,
    /// Each undo's name with its type, in the order registered.
    undo_types: Vec<(String, TypeId)>,
    pub(super) concurrency: usize,
    pub(super) undo_delay: Duration,
    pub(super) undo_attempts: u32,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            jobs: BTreeMap::new(),
            undos: BTreeMap::new(),
            undo_types: Vec::new(),
            concurrency: 8,
            undo_delay: Duration::from_secs(30),
            undo_attempts: ATTEMPTS,
        }
    }
}

impl Settings {
    /// A type that had this name loses it, since its undos would be read as another type.
    pub(super) fn add_undo(&mut self, task: TypeId, name: String, handler: Handler) {
        self.undo_types
            .retain(|(known, other)| *known != name || *other == task);
        self.undo_types.push((name.clone(), task));
        self.undos.insert(name, handler);
    }

    /// The name under which undos of this type are written.
    pub(super) fn undo_name(&self, task: TypeId) -> Option<&str> {
        let mut types = self.undo_types.iter();
        types.find_map(|(name, other)| (*other == task).then_some(&**name))
    }
}
