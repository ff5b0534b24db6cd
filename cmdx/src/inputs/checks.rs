//! The checks behind `#[input(…)]` and `#[output]`.

use std::cmp::Ordering::{self, Equal, Greater, Less};
use std::fmt::{Debug, Display};

use serde_json::Value;

use super::errors::UNSET_OUTPUT;
use super::field_probe::{Measured, Reaches};
use super::nested::Nested;
use super::path::Place;
#[cfg(feature = "regex")]
use super::pattern::{Pattern, Text};
use super::spelling::Spelled;
use super::violation::Violation;
use crate::Errors;

/// What a `with = path` check may return.
#[diagnostic::on_unimplemented(
    message = "a `with` check must return `Result<(), impl Display>` or `bool`, not `{Self}`"
)]
pub trait CheckResult {
    /// What is wrong, if anything.
    fn message(self) -> Option<String>;
}

impl CheckResult for bool {
    fn message(self) -> Option<String> {
        (!self).then(|| "is invalid".to_owned())
    }
}

impl<E: Display> CheckResult for Result<(), E> {
    fn message(self) -> Option<String> {
        self.err().map(|error| error.to_string())
    }
}

/// What an `#[output]` field must be.
#[diagnostic::on_unimplemented(
    message = "an `#[output]` field must be an `Option`, since it is empty until `work` has run",
    label = "write `Option<{Self}>`"
)]
pub trait Output {
    /// Whether `work` filled it.
    fn is_set(&self) -> bool;

    /// Empties it.
    fn clear(&mut self);
}

#[diagnostic::do_not_recommend]
impl<V> Output for Option<V> {
    fn is_set(&self) -> bool {
        self.is_some()
    }

    #[inline]
    fn clear(&mut self) {
        *self = None;
    }
}

/// One of the checks that compare a value with a limit. NaN fails them all.
pub struct Bound {
    name: &'static str,
    words: &'static str,
    /// The side of the limit that a value must be on.
    pub(super) side: Ordering,
    pub(super) is_exclusive: bool,
}

/// `min`.
pub const MIN: Bound = Bound {
    name: "min",
    words: "at least",
    side: Greater,
    is_exclusive: false,
};
/// `max`.
pub const MAX: Bound = Bound {
    name: "max",
    words: "at most",
    side: Less,
    is_exclusive: false,
};
/// `above`.
pub const ABOVE: Bound = Bound {
    name: "above",
    words: "above",
    side: Greater,
    is_exclusive: true,
};
/// `below`.
pub const BELOW: Bound = Bound {
    name: "below",
    words: "below",
    side: Less,
    is_exclusive: true,
};

/// Runs one check, and records its violation.
pub struct Field<'a> {
    parent: &'a Place<'a>,
    name: &'static str,
    errors: &'a mut Errors,
    code: Option<&'a str>,
    message: Option<&'a str>,
}

impl<'a> Field<'a> {
    /// The named field of the struct at `parent`.
    #[inline]
    pub fn new(parent: &'a Place<'a>, name: &'static str, errors: &'a mut Errors) -> Self {
        Self {
            parent,
            name,
            errors,
            code: None,
            message: None,
        }
    }

    /// The `code` option.
    #[inline]
    pub fn code(self, code: &'a str) -> Self {
        Self {
            code: Some(code),
            ..self
        }
    }

    /// The `message` option.
    #[inline]
    pub fn message(self, message: &'a str) -> Self {
        Self {
            message: Some(message),
            ..self
        }
    }

    /// `min`, `max`, `above` or `below`.
    #[inline]
    pub fn limit<V: PartialOrd + Debug>(
        self,
        bound: &Bound,
        value: &V,
        limit: V,
        spell: impl Fn(&V) -> Spelled,
    ) {
        let side = value.partial_cmp(&limit);
        if side != Some(bound.side) && (bound.is_exclusive || side != Some(Equal)) {
            let message = format!("must be {} {limit:?}", bound.words);
            self.fail(bound.name, Some(spell(&limit).into_value()), message);
        }
    }

    /// The same with a number literal, which sees through `Option`s, pointers and `Deref`.
    #[inline]
    pub fn number<N: PartialOrd + Debug, Path>(
        self,
        bound: &Bound,
        value: &impl Reaches<N, Path>,
        limit: N,
        spell: impl Fn(&N) -> Spelled,
    ) {
        if let Some(value) = value.reach() {
            self.limit(bound, value, limit, spell);
        }
    }

    /// `min_len`.
    #[inline]
    pub fn min_len(self, value: Option<Measured>, min: usize) {
        if let Some(value) = value.filter(|value| value.length < min) {
            self.fail_length("min_len", "least", min, value.unit);
        }
    }

    /// `max_len`, which says whether it has passed.
    #[inline]
    pub fn max_len(self, value: Option<Measured>, max: usize) -> bool {
        let Some(value) = value.filter(|value| value.length > max) else {
            return true;
        };
        self.fail_length("max_len", "most", max, value.unit);
        false
    }

    /// `present`.
    #[inline]
    pub fn present(self, is_present: bool) {
        if !is_present {
            self.fail("present", None, "must be present".into());
        }
    }

    /// `pattern`.
    #[cfg(feature = "regex")]
    #[inline]
    pub fn pattern<V: Text + ?Sized>(self, value: Option<&V>, pattern: &Pattern) {
        if value.is_some_and(|value| !pattern.matches(value.text())) {
            self.fail(
                "pattern",
                Some(pattern.source.into()),
                format!("must match {}", pattern.source),
            );
        }
    }

    /// `one_of`.
    #[inline]
    pub fn one_of<V: PartialEq<A>, A: Debug>(
        self,
        value: &V,
        choices: &[A],
        spell: impl Fn(&A) -> Spelled,
    ) {
        if !choices.iter().any(|choice| value == choice) {
            self.fail_choice("one_of", "must be", choices.iter().map(spell).collect());
        }
    }

    /// `none_of`.
    #[inline]
    pub fn none_of<V: PartialEq<A>, A: Debug>(
        self,
        value: &V,
        choices: &[A],
        spell: impl Fn(&A) -> Spelled,
    ) {
        if choices.iter().any(|choice| value == choice) {
            self.fail_choice(
                "none_of",
                "must not be",
                choices.iter().map(spell).collect(),
            );
        }
    }

    /// `with`.
    #[inline]
    pub fn with(self, result: impl CheckResult) {
        if let Some(message) = result.message() {
            self.fail("with", None, message);
        }
    }

    /// `nested`.
    #[inline]
    pub fn nested<V: Nested + ?Sized>(self, value: &V) {
        value.check(&Place::Field(self.parent, self.name), self.errors);
    }

    /// `#[output]`.
    #[inline]
    pub fn output(self, is_set: bool) {
        if !is_set {
            self.fail("output", None, UNSET_OUTPUT.into());
        }
    }

    #[cold]
    fn fail_length(self, check: &str, side: &str, limit: usize, unit: &str) {
        let plural = if limit == 1 { "" } else { "s" };
        self.fail(
            check,
            Some(limit.into()),
            format!("must have at {side} {limit} {unit}{plural}"),
        );
    }

    #[cold]
    fn fail_choice(self, check: &str, verb: &str, choices: Vec<Spelled>) {
        let list = Vec::from_iter(choices.iter().map(Spelled::to_string)).join(", ");
        let choices = choices.into_iter().map(Spelled::into_value).collect();
        self.fail(check, Some(choices), format!("{verb} one of [{list}]"));
    }

    #[cold]
    fn fail(self, check: &str, limit: Option<Value>, message: String) {
        self.errors.push_with(|| {
            let path = Place::Field(self.parent, self.name).segments();
            let message = self.message.map_or(message, str::to_owned);
            let mut violation = Violation::new(path, self.code.unwrap_or(check), message);
            violation
                .params
                .extend(limit.map(|limit| (check.to_owned(), limit)));
            violation
        });
    }
}
