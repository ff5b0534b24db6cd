//! A success, as `Cache` and `Idempotent` keep it. `docs/formats.md` has its shape.

use std::collections::BTreeMap;

use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::value::RawValue;

use crate::middleware::internals::{Outputs, StoredValue};
use crate::{RunContext, TaskData};

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Saved {
    version: u32,
    /// The task's outputs when this was written. If it has gained one since, this does not fit.
    fields: Vec<String>,
    outputs: BTreeMap<String, Box<RawValue>>,
    #[serde(
        default,
        deserialize_with = "even_null",
        skip_serializing_if = "Option::is_none"
    )]
    value: Option<Box<RawValue>>,
}

fn even_null<'de, D: Deserializer<'de>>(json: D) -> Result<Option<Box<RawValue>>, D::Error> {
    Box::deserialize(json).map(Some)
}

/// The SHA-256 of the task's inputs, in hex.
#[cfg(feature = "cache")]
pub(super) fn digest(task: &impl TaskData) -> serde_json::Result<String> {
    use sha2::{Digest, Sha256};

    use crate::support::canonical::{self, Writer};

    let mut inputs = canonical::buffer();
    task.serialize_inputs(Writer(&mut inputs))?;
    Ok(format!("{:x}", Sha256::digest(inputs)))
}

pub(super) fn save<T: TaskData + StoredValue>(
    task: &T,
    cx: &RunContext,
) -> serde_json::Result<String> {
    let outputs = Outputs::save_texts(task)?.into_iter();
    let outputs = outputs.map(|(name, text)| Ok((name, RawValue::from_string(text)?)));
    serde_json::to_string(&Saved {
        version: VERSION,
        fields: T::output_names()
            .iter()
            .map(|&name| name.to_owned())
            .collect(),
        outputs: outputs.collect::<serde_json::Result<_>>()?,
        value: (T::CODEC.save)(cx)?
            .map(RawValue::from_string)
            .transpose()?,
    })
}

/// Sets the outputs and the value. With `is_exact`, each that the task has today must be there.
pub(super) fn restore<T: TaskData + StoredValue>(
    task: &mut T,
    cx: &mut RunContext,
    text: &[u8],
    is_exact: bool,
) -> serde_json::Result<()> {
    let saved: Saved = serde_json::from_slice(text)?;
    let is_saved = |name: &&str| saved.fields.iter().any(|field| field == name);
    if saved.version != VERSION || is_exact && !T::output_names().iter().all(is_saved) {
        return Err(serde_json::Error::custom("it was saved in another shape"));
    }
    if is_exact || saved.value.is_some() {
        (T::CODEC.restore)(cx, saved.value.as_deref().map(RawValue::get))?;
    }
    let outputs = saved
        .outputs
        .into_iter()
        .map(|(name, text)| (name, text.get().to_owned()));
    task.__restore(&mut Outputs::of_texts(outputs.collect()))
        .inspect_err(|_| cx.clear_value())
}
