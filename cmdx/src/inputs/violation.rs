//! [`Violation`].

use std::fmt;

use serde_core::ser::{Serialize, SerializeStruct, Serializer};
use serde_json::{Map, Value};

use super::path::{Segment, join};

/// One thing that is wrong with an input, in a form that a program can act on.
///
/// It serializes as an object with the keys `path`, `code`, `params` and `message`.
/// [`Errors::translate`](crate::Errors::translate) has an example.
#[derive(Clone, PartialEq, Eq)]
pub struct Violation {
    path: String,
    pub(super) segments: Vec<Segment>,
    pub(crate) code: String,
    pub(crate) params: Map<String, Value>,
    pub(super) message: String,
}

impl Violation {
    pub(crate) fn new(segments: Vec<Segment>, code: &str, message: String) -> Self {
        Self {
            path: join(&segments),
            segments,
            code: code.to_owned(),
            params: Map::new(),
            message,
        }
    }

    /// The same violation at another path.
    pub(super) fn moved_to(&self, segments: Vec<Segment>) -> Self {
        Self {
            params: self.params.clone(),
            ..Self::new(segments, &self.code, self.message.clone())
        }
    }

    /// The field, such as `items[2].sku`, or `prices.eur` in a map. It is empty for the whole task. A key that
    /// is no plain name is quoted, as in `prices["a.b"]`, and one of over 128 bytes ends in a hash instead.
    pub fn path(&self) -> &str {
        &self.path
    }

    /// The name of the check, unless its attribute has a `code`. It is `invalid` for one from
    /// [`Errors::add`](crate::Errors::add), from garde, or from a stored report.
    pub fn code(&self) -> &str {
        &self.code
    }

    /// The check's limit under the check's name, as in `{"min": 1}`. It never holds the field's value.
    pub fn params(&self) -> &Map<String, Value> {
        &self.params
    }

    /// What is wrong, in words that read on from the path, such as `must be present`.
    pub fn message(&self) -> &str {
        &self.message
    }
}

impl fmt::Debug for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Violation")
            .field("path", &self.path)
            .field("code", &self.code)
            .field("params", &self.params)
            .field("message", &self.message)
            .finish()
    }
}

impl Serialize for Violation {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut object = serializer.serialize_struct("Violation", 4)?;
        object.serialize_field("path", &self.path)?;
        object.serialize_field("code", &self.code)?;
        object.serialize_field("params", &self.params)?;
        object.serialize_field("message", &self.message)?;
        object.end()
    }
}
