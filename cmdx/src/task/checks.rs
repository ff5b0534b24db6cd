//! The checks behind `#[input(…)]` and `#[output]`.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque};
use std::fmt::{Debug, Display};
use std::rc::Rc;
use std::sync::Arc;

use crate::Errors;
use crate::ending::field_errors::UNSET_OUTPUT;

/// A field, whose inherent methods hide the trait's where its type allows. That tells an `Option`
/// by its type, not by its spelling.
pub struct Peek<'a, V>(pub &'a V);

impl<'a, V> Peek<'a, Option<V>> {
    /// The value to check, if any.
    pub fn value(self) -> Option<&'a V> {
        self.0.as_ref()
    }
}

impl<V: Length> Peek<'_, V> {
    /// Whether it is empty, or only white space.
    pub fn is_blank(self) -> bool {
        self.0.is_blank()
    }
}

/// [`Peek`] for every other type.
pub trait PeekAny<'a, V>: Sized {
    /// The value to check.
    fn value(self) -> Option<&'a V>;

    /// A value with no length is always present.
    #[expect(
        clippy::wrong_self_convention,
        reason = "it must match the inherent method"
    )]
    fn is_blank(self) -> bool {
        false
    }
}

impl<'a, V> PeekAny<'a, V> for Peek<'a, V> {
    fn value(self) -> Option<&'a V> {
        Some(self.0)
    }
}

/// Text or a collection.
#[diagnostic::on_unimplemented(
    message = "`{Self}` has no length for `min_len` or `max_len` to check",
    note = "these take text and the standard collections; use `min` and `max` for numbers, or `with = check` for anything else"
)]
pub trait Length {
    /// What is counted.
    const UNIT: &'static str = "item";

    /// The count.
    fn length(&self) -> usize;

    /// Whether `present` rejects it.
    fn is_blank(&self) -> bool {
        self.length() == 0
    }
}

#[diagnostic::do_not_recommend]
impl Length for str {
    const UNIT: &'static str = "character";

    fn length(&self) -> usize {
        self.chars().count()
    }

    fn is_blank(&self) -> bool {
        self.trim().is_empty()
    }
}

macro_rules! collections {
    ($([$($parameter:tt)*] $collection:ty,)*) => {$(
        #[diagnostic::do_not_recommend]
        impl<$($parameter)*> Length for $collection {
            fn length(&self) -> usize {
                self.len()
            }
        }
    )*};
}

collections! {
    [V] [V],
    [V, const N: usize] [V; N],
    [V] Vec<V>,
    [V] VecDeque<V>,
    [V] BTreeSet<V>,
    [V, S] HashSet<V, S>,
    [K, V] BTreeMap<K, V>,
    [K, V, S] HashMap<K, V, S>,
}

macro_rules! pointers {
    ($([$($parameter:tt)*] $pointer:ty => $target:ty,)*) => {$(
        #[diagnostic::do_not_recommend]
        impl<$($parameter)*> Length for $pointer {
            const UNIT: &'static str = <$target>::UNIT;

            fn length(&self) -> usize {
                <$target>::length(self)
            }

            fn is_blank(&self) -> bool {
                <$target>::is_blank(self)
            }
        }
    )*};
}

pointers! {
    [] String => str,
    [V: Length + ?Sized] &V => V,
    [V: Length + ?Sized] &mut V => V,
    [V: Length + ?Sized] Box<V> => V,
    [V: Length + ?Sized] Rc<V> => V,
    [V: Length + ?Sized] Arc<V> => V,
    [V: Length + ToOwned + ?Sized] Cow<'_, V> => V,
}

/// What a `with = path` check may return.
#[diagnostic::on_unimplemented(
    message = "a `with` check must return `Result<(), impl Display>` or `bool`, not `{Self}`"
)]
pub trait Verdict {
    /// What is wrong, if anything.
    fn complaint(self) -> Option<String>;
}

impl Verdict for bool {
    fn complaint(self) -> Option<String> {
        (!self).then(|| "is invalid".to_owned())
    }
}

impl<E: Display> Verdict for Result<(), E> {
    fn complaint(self) -> Option<String> {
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

    /// `min_len`.
    pub fn min_len<V: Length>(self, value: &V, min: usize) {
        self.length::<V>(value.length() >= min, "least", min);
    }

    /// `max_len`.
    pub fn max_len<V: Length>(self, value: &V, max: usize) {
        self.length::<V>(value.length() <= max, "most", max);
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
    pub fn with(self, verdict: impl Verdict) {
        if let Some(message) = verdict.complaint() {
            self.1.add(self.0, message);
        }
    }

    /// `#[output]`.
    pub fn output(self, is_set: bool) {
        self.require(is_set, format_args!("{UNSET_OUTPUT}"));
    }

    fn length<V: Length>(self, holds: bool, side: &str, limit: usize) {
        let (unit, plural) = (V::UNIT, if limit == 1 { "" } else { "s" });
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
