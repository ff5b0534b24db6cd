//! The stored shape of a report. Every later release must read what this one writes.

use std::fmt;
use std::mem::ManuallyDrop;

use serde::de::{self, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::{Map, Value};
use uuid::Uuid;

use super::history::{History, Unfinished};
use super::ids::Ids;
use super::{Details, Report};
use crate::ending::cause::Cause;
use crate::{Errors, Status};

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
#[serde(rename = "Report")]
struct Wire {
    #[serde(deserialize_with = "known_version")]
    version: u32,
    task: String,
    task_id: Uuid,
    chain_id: Uuid,
    correlation_id: Option<String>,
    status: Status,
    reason: Option<String>,
    metadata: Map<String, Value>,
    cause: Vec<String>,
    errors: Errors,
    origin: Option<String>,
    retries: u32,
    rolled_back: bool,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    steps: Vec<Wire>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    undone: Vec<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    unfinished: Vec<WireAction>,
}

#[derive(Serialize, Deserialize)]
struct WireAction {
    name: String,
    error: Vec<String>,
    is_undo: bool,
}

/// How many levels of steps are written. JSON parsers refuse to go much deeper.
const LEVELS: usize = 32;

fn known_version<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u32, D::Error> {
    match u32::deserialize(deserializer)? {
        VERSION => Ok(VERSION),
        other => Err(de::Error::custom(format_args!(
            "this report has format version {other}, and this cmdx reads version {VERSION}"
        ))),
    }
}

impl Serialize for Report {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.to_wire(LEVELS).serialize(serializer)
    }
}

impl Report {
    fn to_wire(&self, levels: usize) -> Wire {
        let steps = if levels == 0 { &[] } else { self.steps() };
        let action = |action: &Unfinished| WireAction {
            name: action.name.clone(),
            error: action.error.messages(),
            is_undo: action.is_undo,
        };
        Wire {
            version: VERSION,
            task: self.task_name().to_owned(),
            task_id: self.task_id(),
            chain_id: self.chain_id(),
            correlation_id: self.correlation_id().map(str::to_owned),
            status: self.status(),
            reason: self.reason().map(str::to_owned),
            metadata: self.metadata().clone(),
            cause: self.shared_cause().map(Cause::messages).unwrap_or_default(),
            errors: self.errors().clone(),
            origin: self.origin().map(str::to_owned),
            retries: self.retries(),
            rolled_back: self.rolled_back(),
            steps: steps.iter().map(|step| step.to_wire(levels - 1)).collect(),
            undone: self.undone().to_vec(),
            unfinished: self.unfinished().iter().map(action).collect(),
        }
    }
}

impl<'de> Deserialize<'de> for Report {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Wire::deserialize(deserializer).map(Self::from_wire)
    }
}

impl Report {
    fn from_wire(wire: Wire) -> Self {
        let action = |action: WireAction| Unfinished {
            is_durable: false,
            name: action.name,
            error: Cause::of_messages(action.error).unwrap_or_else(|| Cause::new("")),
            is_undo: action.is_undo,
        };
        let history = History {
            steps: wire.steps.into_iter().map(Self::from_wire).collect(),
            undone: wire.undone,
            unfinished: wire.unfinished.into_iter().map(action).collect(),
            ..History::default()
        };
        let details = Details {
            task: Some(wire.task),
            reason: wire.reason,
            metadata: wire.metadata,
            cause: Cause::of_messages(wire.cause),
            errors: wire.errors,
            retries: wire.retries,
            rolled_back: wire.rolled_back,
            origin: wire.origin,
            correlation_id: wire.correlation_id,
            history: Some(Box::new(history)),
            ..Details::default()
        };
        Self {
            details: ManuallyDrop::new(Some(Box::new(details))),
            ids: ManuallyDrop::new(Ids::known(wire.task_id, wire.chain_id)),
            status: wire.status,
            ..Self::blank()
        }
    }
}

impl Serialize for Errors {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.iter())
    }
}

impl<'de> Deserialize<'de> for Errors {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(FieldsInOrder)
    }
}

struct FieldsInOrder;

impl<'de> Visitor<'de> for FieldsInOrder {
    type Value = Errors;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a map from field names to lists of messages")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Errors, A::Error> {
        let mut errors = Errors::new();
        while let Some((field, messages)) = map.next_entry::<String, Vec<String>>()? {
            for message in messages {
                errors.restore(&field, message);
            }
        }
        Ok(errors)
    }
}
