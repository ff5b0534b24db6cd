//! The checks behind `#[input(…)]` and `#[output]`.

use std::fmt::{Debug, Display};

use super::field_probe::{Measured, Reaches};
use crate::Errors;
use crate::inputs::errors::UNSET_OUTPUT;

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
}

#[diagnostic::do_not_recommend]
impl<V> Output for Option<V> {
    fn is_set(&self) -> bool {
        self.is_some()
    }
}

/// Records the violations of the named field.
pub struct Field<'a>(pub &'static str, pub &'a mut Errors);

impl Field<'_> {
    /// `min`. NaN fails it.
    pub fn min<V: PartialOrd + Debug>(self, value: &V, min: V) {
        self.require(*value >= min, format_args!("must be at least {min:?}"));
    }

    /// `max`. NaN fails it.
    pub fn max<V: PartialOrd + Debug>(self, value: &V, max: V) {
        self.require(*value <= max, format_args!("must be at most {max:?}"));
    }

    /// `min` with a number literal, which sees through `Option`s, pointers and `Deref`.
    pub fn min_number<N: PartialOrd + Debug, Path>(self, value: &impl Reaches<N, Path>, min: N) {
        if let Some(value) = value.reach() {
            self.min(value, min);
        }
    }

    /// `max`, in the same way.
    pub fn max_number<N: PartialOrd + Debug, Path>(self, value: &impl Reaches<N, Path>, max: N) {
        if let Some(value) = value.reach() {
            self.max(value, max);
        }
    }

    /// `min_len`.
    pub fn min_len(self, value: Option<Measured>, min: usize) {
        if let Some(Measured { length, unit }) = value {
            self.length(length >= min, unit, "least", min);
        }
    }

    /// `max_len`.
    pub fn max_len(self, value: Option<Measured>, max: usize) {
        if let Some(Measured { length, unit }) = value {
            self.length(length <= max, unit, "most", max);
        }
    }

    /// `present`.
    pub fn present(self, is_present: bool) {
        self.require(is_present, format_args!("must be present"));
    }

    /// `one_of`.
    pub fn one_of<V: PartialEq<A>, A: Debug>(self, value: &V, allowed: &[A]) {
        let found = allowed.iter().any(|choice| value == choice);
        self.require(found, format_args!("must be one of {allowed:?}"));
    }

    /// `with`.
    pub fn with(self, result: impl CheckResult) {
        if let Some(message) = result.message() {
            self.1.add(self.0, message);
        }
    }

    /// `#[output]`.
    pub fn output(self, is_set: bool) {
        self.require(is_set, format_args!("{UNSET_OUTPUT}"));
    }

    fn length(self, holds: bool, unit: &str, side: &str, limit: usize) {
        let plural = if limit == 1 { "" } else { "s" };
        self.require(
            holds,
            format_args!("must have at {side} {limit} {unit}{plural}"),
        );
    }

    #[inline]
    fn require(self, holds: bool, message: std::fmt::Arguments<'_>) {
        if !holds {
            self.1.add(self.0, message.to_string());
        }
    }
}
