//! What is wrong with a body that is JSON, but does not fit its type.
//!
//! serde reads some types whole before it looks inside them. Its error then has the path of the whole and
//! words about a part, so each claim is tried against the body before it is repeated.

use std::borrow::Cow;
use std::fmt;

use serde_core::de::{DeserializeOwned, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;
use serde_path_to_error::Segment as Step;

use super::errors::Errors;
use super::path::Segment;
use super::violation::Violation;

pub(crate) type BodyError = serde_path_to_error::Error<serde_json::Error>;

/// Why a well-formed body gives no value.
pub(crate) enum Unfit {
    /// A part that the type reads is nested deeper than serde_json allows.
    TooDeep(serde_json::Error),
    /// It has this one violation, which repeats no value.
    Misfit(Errors),
}

/// Reads a body that is known to be JSON.
pub(crate) fn read<T: DeserializeOwned>(body: &str) -> Result<T, Unfit> {
    parse(body).map_err(|error| {
        if words(&error).starts_with("recursion limit exceeded") {
            return Unfit::TooDeep(error.into_inner());
        }
        let misfit = Misfit::new(body, &error, |text| parse::<T>(text).err());
        Unfit::Misfit(Errors::collect([misfit.violation()].into_iter()))
    })
}

fn parse<T: DeserializeOwned>(text: &str) -> Result<T, BodyError> {
    serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_str(text))
}

/// The first misfit in a body.
struct Misfit<'a> {
    body: &'a str,
    error: &'a BodyError,
    /// Gives the error for another body.
    read: fn(&str) -> Option<BodyError>,
    /// The path, as far as it is known.
    path: Vec<Segment>,
    /// The value that serde's words are about, if it can be found.
    value: Option<&'a str>,
}

impl<'a> Misfit<'a> {
    fn new(body: &'a str, error: &'a BodyError, read: fn(&str) -> Option<BodyError>) -> Self {
        let (mut path, mut value) = (Vec::new(), Some(body));
        for step in error.path() {
            let segment = match step {
                Step::Seq { index } => {
                    value = value.and_then(|list| {
                        Some(
                            serde_json::from_str::<Vec<&RawValue>>(list)
                                .ok()?
                                .get(*index)?
                                .get(),
                        )
                    });
                    Segment::index(*index)
                }
                // A variant that is given as a string is no place in the body.
                Step::Enum { .. } if value.is_some_and(|own| !own.starts_with('{')) => {
                    value = None;
                    break;
                }
                Step::Map { key } | Step::Enum { variant: key } => {
                    value = value.and_then(|object| match members(object, key)[..] {
                        [only] => Some(only),
                        _ => None,
                    });
                    Segment::key(key)
                }
                Step::Unknown => {
                    value = None;
                    break;
                }
            };
            path.push(segment);
        }
        Self {
            body,
            error,
            read,
            path,
            value,
        }
    }

    /// serde's messages quote the value, so only the parts that come from the type are kept.
    fn violation(&self) -> Violation {
        let text = words(self.error);
        let exact = self.value.and_then(|value| {
            self.about_a_field(&text, value)
                .or_else(|| self.about_itself(&text, value))
        });
        exact.unwrap_or_else(|| self.at(None, "invalid", "is invalid".into()))
    }

    fn about_a_field(&self, text: &str, object: &str) -> Option<Violation> {
        let named = |prefix: &str| text.strip_prefix(prefix)?.strip_suffix('`');
        if let Some(name) = named("duplicate field `") {
            return (members(object, name).len() > 1)
                .then(|| self.at(Some(name), "duplicate_field", "is given twice".into()));
        }
        let name = named("missing field `").filter(|name| members(object, name).is_empty())?;
        // If the field is this object's own, then giving it changes what is wrong.
        let rest = object.strip_prefix('{')?;
        let comma = if rest.trim_start() == "}" { "" } else { "," };
        let given = self.error_with(
            object,
            &format!("{{{}:null{comma}{rest}", serde_json::Value::from(name)),
        );
        let is_own = given.is_none_or(|error| {
            !self.is_the_same(&error)
                && !words(&error).starts_with(&format!("unknown field `{name}`"))
        });
        is_own.then(|| self.at(Some(name), "present", "must be present".into()))
    }

    fn about_itself(&self, text: &str, value: &str) -> Option<Violation> {
        if let Some(Step::Map { key }) = self.error.path().iter().next_back()
            && text.starts_with(&format!("unknown field `{key}`"))
            && members(value, key).is_empty()
        {
            return Some(self.at(None, "unknown_field", "is not a known field".into()));
        }
        let (found, expected) = text
            .rsplit_once(", expected ")
            .filter(|_| !text.ends_with("no variants"))?;
        if let Some(variant) = found
            .strip_prefix("unknown variant `")
            .and_then(|rest| rest.strip_suffix('`'))
        {
            let names = Vec::from_iter(expected.split('`').skip(1).step_by(2));
            let mut violation = self.at(None, "one_of", format!("must be one of {names:?}"));
            violation.params.insert("one_of".into(), names.into());
            return (!value.starts_with(['{', '[']) || !members(value, variant).is_empty())
                .then_some(violation);
        }
        let is_own = match (
            found.strip_prefix("invalid length "),
            value.as_bytes().first()?,
        ) {
            (Some(length), b'[') => {
                serde_json::from_str::<Vec<&RawValue>>(value)
                    .ok()?
                    .len()
                    .to_string()
                    == length
            }
            // A type that takes no such container at all refuses an empty one in the same words.
            (_, first @ (b'{' | b'[')) => self
                .error_with(value, if *first == b'{' { "{}" } else { "[]" })
                .is_some_and(|error| self.is_the_same(&error)),
            _ => true,
        };
        let is_serdes = ["invalid type: ", "invalid value: ", "invalid length "]
            .iter()
            .any(|prefix| found.starts_with(prefix));
        (is_own && is_serdes).then(|| {
            self.at(
                None,
                "type",
                format!("must be {}", in_plain_words(expected)),
            )
        })
    }

    /// The error for the body with `other` in place of `value`, which is a slice of it.
    fn error_with(&self, value: &str, other: &str) -> Option<BodyError> {
        let start = value.as_ptr().addr() - self.body.as_ptr().addr();
        (self.read)(
            &[
                &self.body[..start],
                other,
                &self.body[start + value.len()..],
            ]
            .concat(),
        )
    }

    fn is_the_same(&self, other: &BodyError) -> bool {
        words(other) == words(self.error)
            && other.path().to_string() == self.error.path().to_string()
    }

    fn at(&self, field: Option<&str>, code: &str, message: String) -> Violation {
        Violation::new(
            self.path
                .iter()
                .cloned()
                .chain(field.map(Segment::key))
                .collect(),
            code,
            message,
        )
    }
}

/// The error's message, without its place in the text.
fn words(error: &BodyError) -> String {
    let mut text = error.inner().to_string();
    text.truncate(text.rfind(" at line ").unwrap_or(text.len()));
    text
}

/// Each value that an object has under this key.
fn members<'a>(object: &'a str, key: &str) -> Vec<&'a str> {
    struct Members<'k>(&'k str);

    impl<'a> Visitor<'a> for Members<'_> {
        type Value = Vec<&'a str>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("an object")
        }

        fn visit_map<M: MapAccess<'a>>(self, mut map: M) -> Result<Self::Value, M::Error> {
            let mut found = Vec::new();
            while let Some((key, value)) = map.next_entry::<Cow<'_, str>, &RawValue>()? {
                found.extend((key == self.0).then(|| value.get()));
            }
            Ok(found)
        }
    }

    serde_json::Deserializer::from_str(object)
        .deserialize_map(Members(key))
        .unwrap_or_default()
}

/// serde names Rust's types, which a client does not know.
fn in_plain_words(expected: &str) -> String {
    let bits = expected
        .get(1..)
        .and_then(|bits| bits.parse::<u8>().ok().or((bits == "size").then_some(64)));
    match (expected.chars().next(), bits) {
        (Some('u'), Some(bits @ 1..=128)) => {
            format!("an integer from 0 to {}", u128::MAX >> (128 - bits))
        }
        (Some('i'), Some(bits)) => format!("an integer of at most {bits} bits"),
        (Some('f'), Some(_)) => "a number".into(),
        _ if expected.starts_with("struct ") || expected == "a map" => "an object".into(),
        _ if expected == "a sequence" => "a list".into(),
        _ => expected.into(),
    }
}
