//! A limit as a client must write it, found with no more bounds than `Debug`.
//!
//! The traits here have a method of one name. Called on `&&&Spelling`, the first whose bounds hold is chosen.

use std::fmt::{self, Debug};

use serde_core::de::value::{Error, StrDeserializer};
use serde_core::de::{DeserializeOwned, Error as _, Visitor};
use serde_core::{Deserializer, Serialize, forward_to_deserialize_any};
use serde_json::Value;

/// A limit to spell.
pub struct Spelling<'a, V>(pub &'a V);

/// A limit as JSON, or else as `Debug` shows it.
pub enum Spelled {
    /// As serde writes or reads it.
    Json(Value),
    /// The type has no spelling in JSON.
    Debug(String),
}

impl Spelled {
    fn of_debug(value: &impl Debug) -> Self {
        Self::Debug(format!("{value:?}"))
    }

    pub(super) fn into_value(self) -> Value {
        match self {
            Self::Json(value) => value,
            Self::Debug(text) => text.into(),
        }
    }
}

impl fmt::Display for Spelled {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Json(value) => write!(f, "{value}"),
            Self::Debug(text) => f.write_str(text),
        }
    }
}

/// A limit that serde can write.
pub trait BySerialize {
    /// What it writes.
    fn spell(&self) -> Spelled;
}

impl<V: Serialize + Debug> BySerialize for &&Spelling<'_, V> {
    fn spell(&self) -> Spelled {
        let text = serde_json::to_string(self.0).unwrap_or_default();
        match serde_json::to_value(self.0) {
            // An `f32` would otherwise gain digits on its way to an `f64`.
            Ok(value) if value.is_f64() => {
                Spelled::Json(text.parse::<f64>().map_or(value, Value::from))
            }
            // JSON also writes `null` for a float that is not finite.
            Ok(Value::Null) if format!("{:?}", self.0) != "None" => Spelled::of_debug(self.0),
            Ok(value) => Spelled::Json(value),
            Err(_) => Spelled::of_debug(self.0),
        }
    }
}

/// A limit that serde can only read, as is usual for an enum in a request.
pub trait ByDeserialize {
    /// The name that is read as this variant.
    fn spell(&self) -> Spelled;
}

impl<V: DeserializeOwned + Debug> ByDeserialize for &Spelling<'_, V> {
    fn spell(&self) -> Spelled {
        let (mut names, own) = (&[][..], format!("{:?}", self.0));
        let _ = V::deserialize(VariantNames(&mut names));
        let read = |name| V::deserialize(StrDeserializer::<Error>::new(name));
        let name = names
            .iter()
            .find(|name| read(name).is_ok_and(|variant| format!("{variant:?}") == own));
        name.map_or(Spelled::Debug(own), |name| Spelled::Json((*name).into()))
    }
}

/// Any other limit.
pub trait ByDebug {
    /// What `Debug` shows.
    fn spell(&self) -> Spelled;
}

impl<V: Debug> ByDebug for Spelling<'_, V> {
    fn spell(&self) -> Spelled {
        Spelled::of_debug(self.0)
    }
}

/// Notes the names that an enum asks for, and gives it nothing.
struct VariantNames<'a>(&'a mut &'static [&'static str]);

impl<'de> Deserializer<'de> for VariantNames<'_> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Error> {
        Err(Error::custom("there is no value"))
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        *self.0 = variants;
        self.deserialize_any(visitor)
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit unit_struct
        newtype_struct seq tuple tuple_struct map struct identifier ignored_any
    }
}
