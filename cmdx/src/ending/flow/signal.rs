//! What the halting macros build.

use std::fmt;
use std::sync::LazyLock;

use serde_core::Serialize;
use serde_json::{Map, Value};

use super::{Flow, Halt, Repr};
use crate::ending::cause::{Cause, DynError};
use crate::{Error, Errors, Report, Status};

/// A halt known in full at compile time.
#[derive(Debug)]
pub struct Literal {
    pub(crate) status: Status,
    pub(crate) reason: Option<&'static str>,
    pub(crate) keys: Option<&'static Keys>,
    has_braces: bool,
}

/// The metadata of a [`Literal`], built on first use.
pub type Keys = LazyLock<Map<String, Value>>;

impl Literal {
    /// `reason` is a format string.
    pub const fn new(status: Status, reason: Option<&'static str>) -> Self {
        let mut has_braces = false;
        if let Some(reason) = reason {
            let mut bytes = reason.as_bytes();
            while let [byte, rest @ ..] = bytes {
                has_braces |= matches!(byte, b'{' | b'}');
                bytes = rest;
            }
        }
        Self {
            status,
            reason,
            keys: None,
            has_braces,
        }
    }

    /// Adds metadata to the literal.
    pub const fn with_keys(self, keys: &'static Keys) -> Self {
        Self {
            keys: Some(keys),
            ..self
        }
    }

    /// The halt, which allocates only if the reason needs formatting.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn halt(&'static self, formatted: fmt::Arguments<'_>) -> Halt {
        if self.has_braces {
            Signal::from(self).reason(formatted).halt()
        } else {
            Halt(Repr::Literal(self))
        }
    }
}

/// A halt that is built at run time.
#[derive(Clone, Debug)]
#[must_use]
pub struct Signal {
    pub(crate) status: Status,
    pub(crate) reason: Option<String>,
    /// Keys that win over the context's.
    pub(crate) metadata: Map<String, Value>,
    /// A thrown run's own context keys, such as its duration, which yield to this context's.
    pub(crate) inherited: Map<String, Value>,
    pub(crate) cause: Option<Cause>,
    /// The business's own answer, which is no fault.
    pub(crate) rejection: Option<Cause>,
    pub(crate) errors: Errors,
    pub(crate) origin: Option<String>,
}

impl Signal {
    /// A halt with nothing but a status.
    pub fn new(status: Status) -> Self {
        Self {
            status,
            reason: None,
            metadata: Map::new(),
            inherited: Map::new(),
            cause: None,
            rejection: None,
            errors: Errors::new(),
            origin: None,
        }
    }

    /// A failure with the business's own answer.
    pub fn rejected(error: impl Rejection) -> Self {
        Self::of_rejection(error.into_cause())
    }

    pub(super) fn of_rejection(error: Cause) -> Self {
        let nested = error.find::<Error>().and_then(Error::failure);
        let inner = nested.map_or_else(|| Self::new(Status::Failed), Report::to_signal);
        Self {
            reason: Some(error.to_string()),
            errors: error.find().cloned().unwrap_or(inner.errors),
            rejection: Some(error),
            cause: None,
            ..inner
        }
    }

    /// Sets the reason.
    pub fn reason(mut self, reason: impl fmt::Display) -> Self {
        self.reason = Some(reason.to_string());
        self
    }

    /// Adds metadata. A value that JSON cannot hold becomes a note that says so.
    pub fn with(mut self, key: &str, value: &(impl Serialize + ?Sized)) -> Self {
        let value = serde_json::to_value(value)
            .unwrap_or_else(|error| format!("<not serializable: {error}>").into());
        let key = key.strip_prefix("r#").unwrap_or(key);
        self.metadata.insert(key.to_owned(), value);
        self
    }

    /// Sets the cause, which is also the reason if there is none.
    pub fn cause(self, error: impl Into<Box<DynError>> + 'static) -> Self {
        self.caused_by(Cause::new(error))
    }

    pub(crate) fn caused_by(mut self, cause: Cause) -> Self {
        self.reason.get_or_insert_with(|| cause.to_string());
        self.cause = Some(cause);
        self
    }

    /// Takes the halt's metadata.
    pub fn into_keys(self) -> Map<String, Value> {
        self.metadata
    }

    /// The finished halt.
    pub fn halt(self) -> Halt {
        Halt(Repr::Signal(Box::new(self)))
    }

    #[cold]
    pub(crate) fn invalid(errors: Errors) -> Halt {
        Self::of_errors(errors).halt()
    }

    pub(crate) fn of_errors(errors: Errors) -> Self {
        let signal = Self::new(Status::Failed).reason(&errors);
        Self { errors, ..signal }
    }
}

impl From<&Literal> for Signal {
    fn from(literal: &Literal) -> Self {
        Self {
            reason: literal.reason.map(str::to_owned),
            metadata: literal
                .keys
                .map(|keys| Map::clone(keys))
                .unwrap_or_default(),
            ..Self::new(literal.status)
        }
    }
}

/// What settles a run. The first two forms need no allocation.
pub(crate) enum Answer {
    Success,
    Literal(&'static Literal),
    Signal(Box<Signal>),
}

impl Answer {
    pub(crate) fn status(&self) -> Status {
        match self {
            Self::Success => Status::Success,
            Self::Literal(literal) => literal.status,
            Self::Signal(signal) => signal.status,
        }
    }
}

impl From<Signal> for Answer {
    fn from(signal: Signal) -> Self {
        Self::Signal(Box::new(signal))
    }
}

impl From<Answer> for Signal {
    fn from(answer: Answer) -> Self {
        match answer {
            Answer::Success => Self::new(Status::Success),
            Answer::Literal(literal) => literal.into(),
            Answer::Signal(signal) => *signal,
        }
    }
}

/// What a run can be rejected with.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an error, so a run cannot be rejected with it",
    label = "expected an owned error that is `Send + Sync`",
    note = "implement `std::error::Error` for it, say with `#[derive(Debug, thiserror::Error)]`, or use `fail!` with a reason"
)]
pub trait Rejection {
    /// The error, to share.
    fn into_cause(self) -> Cause;
}

#[diagnostic::do_not_recommend]
impl<E: Into<Box<DynError>> + 'static> Rejection for E {
    fn into_cause(self) -> Cause {
        Cause::new(self)
    }
}

/// Passes a failure on.
#[inline]
pub fn throw(report: &Report) -> Flow {
    if !report.is_failed() {
        return Ok(());
    }
    Err(report.to_signal().halt())
}
