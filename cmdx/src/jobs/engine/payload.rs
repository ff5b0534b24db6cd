//! Writing a job's payload, and reading what stands beside its task.

use serde::{Deserialize, Serialize};

use super::lossless;
use crate::jobs::envelope::{Envelope, MAX_JSON_DEPTH, levels};
use crate::run::owner::Driver;
use crate::support::ambient::Correlator;
use crate::{AsyncTask, Flow, RunContext};

/// The correlation id that a job carries from the run that writes it: the run's own, or else the ambient one.
pub(in crate::jobs) fn correlation_id(cx: &RunContext) -> Option<String> {
    let own = cx.correlation_id().map(str::to_owned);
    own.or_else(Correlator::current)
}

/// The payload of a job, or of an undo with this name.
pub(in crate::jobs) fn write<T: AsyncTask + Serialize>(
    task: &T,
    correlation_id: Option<String>,
    undo: Option<&str>,
) -> Flow<String> {
    let refuse = |why| {
        format!(
            "`{}` would not come back from the queue as it is: {why}",
            std::any::type_name::<T>()
        )
    };
    if let Some(field) = T::__driver().left_out(task) {
        let why = format!(
            "serde leaves out `{field}`; let serde keep it, or mark it `#[input(skip)]` if the job does not need it"
        );
        return Err(refuse(why).into());
    }
    let mut envelope = Envelope::new(task, correlation_id);
    (envelope.name, envelope.undo) = (
        Some(T::DECLARATION.identity.name.to_owned()),
        undo.map(str::to_owned),
    );
    let text = serde_json::to_string(&envelope)?;
    lossless::check(task).map_err(|error| refuse(error.to_string()))?;
    if levels(&text) > MAX_JSON_DEPTH {
        return Err(refuse(format!("it is nested over {MAX_JSON_DEPTH} levels deep")).into());
    }
    Ok(text)
}

/// What a payload says whether or not its task can be read.
#[derive(Default, Deserialize)]
pub(super) struct Head {
    pub(super) correlation_id: Option<String>,
    pub(super) name: Option<String>,
    pub(super) undo: Option<String>,
}

impl Head {
    pub(super) fn read(payload: &[u8]) -> Self {
        serde_json::from_slice(payload).unwrap_or_default()
    }
}
