//! Reading and writing a [`Job`], whose payload is kept as it is if it does not fit the task.

use std::fmt;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::{Arc, OnceLock};

use serde::de::{self, DeserializeOwned, IgnoredAny, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;
use serde_json::value::RawValue;

use super::{Delivery, Job};
use crate::jobs::envelope::read;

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
