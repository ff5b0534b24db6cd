//! A limit as a client must write it, found with no more bounds than `Debug`.
//!
//! It is first written, and then corrected to the name that is read. For each, several traits have a method of
//! one name, and on `&&&Spelling` the first whose bounds hold is chosen.

use std::fmt::{self, Debug};

use serde_core::de::value::{Error, StrDeserializer};
use serde_core::de::{Deserialize, Error as _, Visitor};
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
    fn cmdx_spell(&self) -> Spelled;
}

impl<V: Serialize + Debug> BySerialize for &&Spelling<'_, V> {
    fn cmdx_spell(&self) -> Spelled {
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

/// Any other limit.
pub trait ByDebug {
    /// What `Debug` shows.
    fn cmdx_spell(&self) -> Spelled;
}

impl<V: Debug> ByDebug for Spelling<'_, V> {
    fn cmdx_spell(&self) -> Spelled {
        Spelled::of_debug(self.0)
    }
}

/// The names that are read as this variant, its aliases among them.
fn names_of<V: Deserialize<'static> + Debug>(variant: &V) -> impl Iterator<Item = &'static str> {
    let (mut names, own) = (&[][..], format!("{variant:?}"));
    let _ = V::deserialize(VariantNames(&mut names));
    let read = |name| V::deserialize(StrDeserializer::<Error>::new(name));
    names
        .iter()
        .copied()
        .filter(move |name| read(name).is_ok_and(|read| format!("{read:?}") == own))
}

/// A limit whose type has a schema.
#[cfg(feature = "schemars")]
pub trait AsListed {
    /// The variant's name in that schema, which lists no alias.
    fn cmdx_correct(&self, written: Spelled) -> Spelled;
}

#[cfg(feature = "schemars")]
impl<V: schemars::JsonSchema + Deserialize<'static> + Debug> AsListed for &&Spelling<'_, V> {
    fn cmdx_correct(&self, written: Spelled) -> Spelled {
        fn lists(schema: &Value, name: &str) -> bool {
            let [names, one, any] =
                ["enum", "oneOf", "anyOf"].map(|key| schema[key].as_array().into_iter().flatten());
            schema["const"] == name
                || { names }.any(|own| own == name)
                || one.chain(any).any(|part| lists(part, name))
        }
        let listed = names_of(self.0).find(|name| lists(schemars::schema_for!(V).as_value(), name));
        listed.map_or(written, |name| Spelled::Json(name.into()))
    }
}

/// A limit that serde can read, as is usual for an enum in a request.
pub trait AsRead {
    /// A name that is read as this variant: the one that is written, if that is one.
    fn cmdx_correct(&self, written: Spelled) -> Spelled;
}

impl<V: Deserialize<'static> + Debug> AsRead for &Spelling<'_, V> {
    fn cmdx_correct(&self, written: Spelled) -> Spelled {
        let name = names_of(self.0)
            .min_by_key(|name| !matches!(&written, Spelled::Json(own) if own == name));
        name.map_or(written, |name| Spelled::Json(name.into()))
    }
}

/// A limit that serde cannot read.
pub trait AsIs {
    /// What is written.
    fn cmdx_correct(&self, written: Spelled) -> Spelled {
        written
    }
}

impl<V> AsIs for Spelling<'_, V> {}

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
