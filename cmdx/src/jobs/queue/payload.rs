//! Writing a job's payload, and reading what stands beside its task.

use std::sync::Mutex;

use serde::{Deserialize, Serialize};
use ulid::Generator;

use super::lossless;
use crate::jobs::envelope::{Envelope, MAX_JSON_DEPTH, levels};
use crate::support::ambient::Correlator;
use crate::support::waiting::lock;
use crate::{Flow, RunContext};

/// The correlation id that a job carries from the run that writes it: the run's own, or else the ambient one.
pub(super) fn correlation_id(cx: &RunContext) -> Option<String> {
    let own = cx.correlation_id().map(str::to_owned);
    own.or_else(Correlator::current)
}

/// A new job's id, which sorts after those that this process made before.
pub(super) fn new_id() -> String {
    static IDS: Mutex<Generator> = Mutex::new(Generator::new());
    let id = lock(&IDS).generate().ok();
    id.unwrap_or_else(ulid::Ulid::generate).to_string()
}

/// The payload of a job, or of an undo with this name.
pub(super) fn write<T: Serialize>(
    task: &T,
    correlation_id: Option<String>,
    undo: Option<&str>,
) -> Flow<Vec<u8>> {
    #[derive(Serialize)]
    struct Payload<'a, T> {
        #[serde(flatten)]
        envelope: Envelope<&'a T>,
        #[serde(skip_serializing_if = "Option::is_none")]
        undo: Option<&'a str>,
    }

    let refuse = |why| {
        format!(
            "`{}` would not come back from the queue as it is: {why}",
            std::any::type_name::<T>()
        )
    };
    let envelope = Envelope::new(task, correlation_id);
    let text = serde_json::to_string(&Payload { envelope, undo })?;
    lossless::check(task).map_err(|error| refuse(error.to_string()))?;
    if levels(&text) > MAX_JSON_DEPTH {
        return Err(refuse(format!("it is nested over {MAX_JSON_DEPTH} levels deep")).into());
    }
    Ok(text.into_bytes())
}

/// What a payload says whether or not its task can be read.
#[derive(Default, Deserialize)]
pub(super) struct Head {
    pub(super) correlation_id: Option<String>,
    pub(super) undo: Option<String>,
}

impl Head {
    pub(super) fn read(payload: &[u8]) -> Self {
        serde_json::from_slice(payload).unwrap_or_default()
    }
}
