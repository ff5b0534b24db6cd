//! An answer, as `Cache` and `Idempotent` keep it. `docs/formats.md` has its shape.

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer, Serialize};
use serde_json::value::RawValue;
use serde_json::{Map, Value};

use crate::middleware::internals::{Outputs, StoredValue};
use crate::{Flow, RunContext, Status, TaskData};

const VERSION: u32 = 1;

/// What a run gave its caller.
#[derive(Serialize, Deserialize)]
pub(super) struct Saved {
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
    /// The task's full type name, if no other type may have this answer.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) task: Option<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    skipped: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<String>,
    #[serde(default, skip_serializing_if = "Map::is_empty")]
    metadata: Map<String, Value>,
}

/// This stands in for serde's error, which would quote the answer.
#[derive(Debug, thiserror::Error)]
#[error("the stored answer was saved in another shape than the task's value and outputs have now")]
pub(super) struct Unfit;

fn even_null<'de, D: Deserializer<'de>>(json: D) -> Result<Option<Box<RawValue>>, D::Error> {
    Box::deserialize(json).map(Some)
}

impl Saved {
    /// The answer of a run that has succeeded or been skipped. Of its metadata, that is what differs from
    /// what it had `before` the layer.
    pub(super) fn of<T: TaskData + StoredValue>(
        task: &T,
        cx: &RunContext,
        before: &Map<String, Value>,
    ) -> serde_json::Result<Self> {
        let outputs = Outputs::save_texts(task)?.into_iter();
        let outputs = outputs.map(|(name, text)| Ok((name, RawValue::from_string(text)?)));
        let written = cx
            .metadata()
            .iter()
            .filter(|(key, value)| before.get(*key) != Some(value));
        Ok(Self {
            version: VERSION,
            fields: T::output_names()
                .iter()
                .map(|&name| name.to_owned())
                .collect(),
            outputs: outputs.collect::<serde_json::Result<_>>()?,
            value: (T::CODEC.save)(cx, T::IS_EQUAL)?
                .map(RawValue::from_string)
                .transpose()?,
            task: None,
            skipped: cx.status() == Some(Status::Skipped),
            reason: cx.reason().map(str::to_owned),
            metadata: written
                .map(|(key, value)| (key.clone(), value.clone()))
                .collect(),
        })
    }

    pub(super) fn write(&self) -> serde_json::Result<String> {
        let text = serde_json::to_string(self)?;
        // Metadata can be nested deeper than JSON is read.
        if !self.metadata.is_empty() {
            serde_json::from_str::<Self>(&text)?;
        }
        Ok(text)
    }

    pub(super) fn read(text: &[u8]) -> Result<Self, Unfit> {
        serde_json::from_slice::<Self>(text)
            .ok()
            .filter(|saved| saved.version == VERSION)
            .ok_or(Unfit)
    }

    /// Sets the outputs, the value and the metadata, in which the key `mark` says where they are from, and
    /// gives the halt that settles the run. With `is_exact`, each output that the task has today must be there.
    pub(super) fn restore<T: TaskData + StoredValue>(
        self,
        task: &mut T,
        cx: &mut RunContext,
        is_exact: bool,
        mark: &str,
    ) -> Result<Flow, Unfit> {
        let is_saved = |name: &&str| self.fields.iter().any(|field| field == name);
        if is_exact && !T::output_names().iter().all(is_saved) {
            return Err(Unfit);
        }
        if is_exact || self.value.is_some() {
            (T::CODEC.restore)(cx, self.value.as_deref().map(RawValue::get)).map_err(|_| Unfit)?;
        }
        let outputs = self
            .outputs
            .into_iter()
            .map(|(name, text)| (name, text.get().to_owned()));
        if task
            .__restore(&mut Outputs::of_texts(outputs.collect()))
            .is_err()
        {
            cx.clear_value();
            return Err(Unfit);
        }
        cx.metadata_mut().extend(self.metadata);
        cx.metadata_mut().insert(mark.to_owned(), true.into());
        Ok(halt(self.skipped, self.reason))
    }
}

fn halt(is_skipped: bool, reason: Option<String>) -> Flow {
    match (is_skipped, reason) {
        (false, None) => crate::success!(),
        (false, Some(reason)) => crate::success!("{reason}"),
        (true, None) => crate::skip!(),
        (true, Some(reason)) => crate::skip!("{reason}"),
    }
}
