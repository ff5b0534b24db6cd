//! A job as JSON. Its shape is in `docs/formats.md`.

use std::fmt;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::{Arc, OnceLock};

use serde::de::{self, DeserializeOwned, IgnoredAny, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;
use serde_json::value::RawValue;

use super::{Delivery, Job};
use crate::RunContext;

const VERSION: u32 = 1;

/// Twice what serde_json allows by itself, and well within a thread's stack.
pub(crate) const MOST_LEVELS: usize = 256;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Envelope<T> {
    version: u32,
    pub(super) correlation_id: Option<String>,
    pub(crate) task: T,
}

impl<T> Envelope<T> {
    pub(crate) fn new(task: T, correlation_id: Option<String>) -> Self {
        Self {
            version: VERSION,
            correlation_id,
            task,
        }
    }

    /// Gives `cx` the job's correlation id, or a new one if neither has any, and returns it.
    pub(crate) fn correlate(&mut self, cx: &mut RunContext) -> String {
        let id = self
            .correlation_id
            .take()
            .or_else(|| cx.correlation_id().map(str::to_owned));
        let id = id.unwrap_or_else(|| cx.chain_id().to_string());
        cx.set_correlation_id(&id);
        id
    }
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("the job's payload cannot be read: {reason}")]
pub(super) struct Unreadable {
    reason: String,
    payload: Box<RawValue>,
}

impl<T: Serialize> Serialize for Job<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match &self.content {
            Ok(envelope) => envelope.serialize(serializer),
            Err(unreadable) => unreadable.payload.serialize(serializer),
        }
    }
}

/// Accepts any JSON, and reports a misfit when the job runs. An error here would stop the worker,
/// and then the next one to take the job.
impl<'de, T: DeserializeOwned> Deserialize<'de> for Job<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let payload = deserializer.deserialize_newtype_struct(RAW_TEXT, AsText)?;
        let mut hasher = DefaultHasher::new();
        (std::any::type_name::<T>(), payload.get()).hash(&mut hasher);
        let delivery = Delivery {
            payload: payload.clone(),
            read,
            fingerprint: hasher.finish(),
            given_up: OnceLock::new(),
        };
        Ok(Self {
            content: read(payload.get()).map_err(|reason| Unreadable { reason, payload }),
            delivery: Some(Arc::new(delivery)),
        })
    }
}

pub(crate) fn read<T: DeserializeOwned>(text: &str) -> Result<Envelope<T>, String> {
    #[derive(Deserialize)]
    struct Versioned {
        version: Value,
    }

    let version = serde_json::from_str::<Versioned>(text).map_or(Value::Null, |head| head.version);
    if version != VERSION {
        return Err(format!(
            "it has format version {version}, and this cmdx reads version {VERSION}"
        ));
    }
    if levels(text) > MOST_LEVELS {
        return Err(format!("it is nested over {MOST_LEVELS} levels deep"));
    }
    let mut parser = serde_json::Deserializer::from_str(text);
    parser.disable_recursion_limit();
    Envelope::deserialize(&mut parser).map_err(|error| error.to_string())
}

/// How deep valid JSON is nested.
pub(crate) fn levels(text: &str) -> usize {
    let (mut level, mut deepest, mut is_in_string) = (0_usize, 0, false);
    let mut bytes = text.bytes();
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => _ = bytes.next(),
            b'"' => is_in_string = !is_in_string,
            b'[' | b'{' if !is_in_string => level += 1,
            b']' | b'}' if !is_in_string => level = level.saturating_sub(1),
            _ => {}
        }
        deepest = deepest.max(level);
    }
    deepest
}

/// The name by which `RawValue` asks serde_json for the text itself, which has no limit on depth
/// and rounds no number. Asking here lets any other deserializer work too.
const RAW_TEXT: &str = "$serde_json::private::RawValue";

struct AsText;

impl<'de> Visitor<'de> for AsText {
    type Value = Box<RawValue>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any JSON")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let text = map
            .next_entry::<IgnoredAny, String>()?
            .map(|(_, text)| text);
        RawValue::from_string(text.unwrap_or_default()).map_err(de::Error::custom)
    }

    fn visit_newtype_struct<D: Deserializer<'de>>(
        self,
        deserializer: D,
    ) -> Result<Self::Value, D::Error> {
        serde_json::value::to_raw_value(&Value::deserialize(deserializer)?)
            .map_err(de::Error::custom)
    }
}
