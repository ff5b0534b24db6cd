//! Reading a flag's value. clap's own parsers repeat a value that they refuse, and that may be a secret.

use std::ffi::OsStr;

use clap::builder::{PossibleValue, TypedValueParser};
use clap::error::ErrorKind;
use clap::{Arg, Command};
use serde_json::{Number, Value};

use super::shape::{Shape, spell};

/// The kind of value that a flag takes.
#[derive(Clone, PartialEq)]
pub(super) enum Parser {
    Text,
    Integer,
    Number,
    Switch,
    Choice(Vec<Value>),
    Json,
    /// JSON if it reads as that, and otherwise text.
    Any,
    /// No value is right, since there is no flag before it.
    Stray,
}

impl Parser {
    pub(super) fn of(shape: &Shape) -> Self {
        match (shape.choices(), shape.type_name()) {
            (_, "boolean") => Self::Switch,
            (Some(choices), _) => Self::Choice(choices),
            (_, "string") => Self::Text,
            (_, "integer") => Self::Integer,
            (_, "number") => Self::Number,
            (_, "object" | "array") => Self::Json,
            _ => Self::Any,
        }
    }

    /// What the help calls the value.
    pub(super) fn value_name(&self) -> &'static str {
        match self {
            Self::Text | Self::Stray => "TEXT",
            Self::Integer => "INTEGER",
            Self::Number => "NUMBER",
            Self::Switch => "true|false",
            Self::Choice(_) => "CHOICE",
            Self::Json => "JSON",
            Self::Any => "JSON|TEXT",
        }
    }

    /// The value, or what it must be.
    pub(super) fn read(&self, text: &str) -> Result<Value, String> {
        // A file that an editor has saved may start with a byte order mark.
        let word = text.trim_start_matches('\u{feff}').trim();
        let integer = word.parse().ok().and_then(Number::from_i128);
        let (value, expected) = match self {
            Self::Text => return Ok(text.into()),
            Self::Any => return Ok(serde_json::from_str(word).unwrap_or_else(|_| text.into())),
            Self::Json => {
                return serde_json::from_str(word)
                    .map_err(|error| format!("must be JSON: {error}"));
            }
            Self::Stray => {
                return Err("has no flag before it; put text that has spaces in quotes".into());
            }
            Self::Integer => (
                integer.map(Value::from),
                "an integer of at most 64 bits".to_owned(),
            ),
            Self::Number => {
                let number = integer.or_else(|| Number::from_f64(word.parse().ok()?));
                (number.map(Value::from), "a number".to_owned())
            }
            Self::Switch => (
                word.parse::<bool>().ok().map(Value::from),
                "true or false".to_owned(),
            ),
            Self::Choice(choices) => {
                let names = Vec::from_iter(choices.iter().map(spell));
                let index = names.iter().position(|name| name == text || name == word);
                (
                    index.map(|index| choices[index].clone()),
                    format!("one of {}", names.join(", ")),
                )
            }
        };
        value.ok_or_else(|| format!("must be {expected}"))
    }
}

impl TypedValueParser for Parser {
    type Value = Value;

    fn parse_ref(
        &self,
        command: &Command,
        flag: Option<&Arg>,
        value: &OsStr,
    ) -> Result<Value, clap::Error> {
        let text = value.to_str().ok_or_else(|| "must be UTF-8".to_owned());
        text.and_then(|text| self.read(text)).map_err(|why| {
            let message = match flag.and_then(Arg::get_long) {
                Some(name) => format!("the value of '--{name}' {why}"),
                None => format!("a value {why}"),
            };
            command.clone().error(ErrorKind::ValueValidation, message)
        })
    }

    fn possible_values(&self) -> Option<Box<dyn Iterator<Item = PossibleValue> + '_>> {
        let Self::Choice(choices) = self else {
            return None;
        };
        Some(Box::new(choices.iter().map(spell).map(PossibleValue::new)))
    }
}
