//! Looking inside a field by its type, which a macro cannot see.
//!
//! Several traits here have a method of one name, each for a receiver with another number of `&`s.
//! Called on `&&&&&FieldProbe`, the first whose bounds hold is chosen. A trait of the user's with a method of
//! that name could be chosen too, so each name starts with `cmdx_`.

use std::ffi::OsStr;
use std::marker::PhantomData;
use std::ops::Deref;

/// A field, or what has been found in it so far. `Maybe` says whether that was in an `Option`.
pub struct FieldProbe<'a, V: ?Sized, Maybe = Always>(Option<&'a V>, PhantomData<Maybe>);

/// Marks a probe that has opened no `Option`.
pub struct Always;

/// Marks a probe that has opened an `Option`.
pub struct Optional;

impl<'a, V: ?Sized> FieldProbe<'a, V> {
    /// A whole field.
    #[inline]
    pub fn new(field: &'a V) -> Self {
        Self(Some(field), PhantomData)
    }

    /// No value, but the type of the field that `pick` gives.
    #[inline]
    pub fn of_type<S: ?Sized + 'a>(_pick: impl FnOnce(&'a S) -> &'a V) -> Self {
        Self(None, PhantomData)
    }
}

impl<'a, V: ?Sized, M> FieldProbe<'a, V, M> {
    /// The value to check, if any.
    #[inline]
    pub fn cmdx_found(&self) -> Option<&'a V> {
        self.0
    }

    #[inline]
    fn then<W: ?Sized, N>(
        &self,
        inner: impl FnOnce(&'a V) -> Option<&'a W>,
    ) -> FieldProbe<'a, W, N> {
        FieldProbe(self.0.and_then(inner), PhantomData)
    }
}

/// The length of text or a collection.
#[derive(Clone, Copy)]
pub struct Measured {
    pub(super) length: usize,
    pub(super) unit: &'static str,
}

/// What the length of a type counts.
#[derive(Clone, Copy, PartialEq)]
pub enum Content {
    /// It is text.
    Characters,
    /// It is a collection, or bytes.
    Items,
    /// It has no length.
    Nothing,
}

/// Defines traits whose methods share a name, each for one receiver type.
macro_rules! autoref {
    ($(#[doc = $doc:literal] $name:ident [$($parameters:tt)*] for $receiver:ty $(where [$($bounds:tt)*])? {
        $(fn $method:ident(&$this:ident) -> $output:ty $body:block)*
    })*) => {$(
        #[doc = $doc]
        #[allow(missing_docs, reason = "the trait's line covers them")]
        pub trait $name<'a, V: ?Sized + 'a, M> $(where $($bounds)*)? {
            $(fn $method(&$this) -> $output;)*
        }

        impl<'a, $($parameters)*, M> $name<'a, V, M> for $receiver $(where $($bounds)*)? {
            $(#[inline] fn $method(&$this) -> $output $body)*
        }
    )*};
}

// `cmdx_open` takes off one `Option`, and `cmdx_enter` one `Option` or pointer, until there is text.
autoref! {
    /// Opens an `Option`.
    OpenOption [V] for &&&FieldProbe<'a, Option<V>, M> where [V: Sized] {
        fn cmdx_open(&self) -> FieldProbe<'a, V, Optional> { self.then(Option::as_ref) }
        fn cmdx_enter(&self) -> FieldProbe<'a, V, Optional> { self.then(Option::as_ref) }
    }
    /// Stops at text.
    EnterText [V: AsRef<str> + ?Sized] for &&FieldProbe<'a, V, M> {
        fn cmdx_enter(&self) -> FieldProbe<'a, str, M> { self.then(|value| Some(value.as_ref())) }
    }
    /// Follows a pointer.
    EnterPointer [V: ?Sized] for &FieldProbe<'a, V, M> where [V: Deref] {
        fn cmdx_enter(&self) -> FieldProbe<'a, V::Target, M> { self.then(|value| Some(&**value)) }
    }
    /// Stops at anything else.
    Stay [V: ?Sized] for FieldProbe<'a, V, M> {
        fn cmdx_open(&self) -> FieldProbe<'a, V, M> { self.then(Some) }
        fn cmdx_enter(&self) -> FieldProbe<'a, V, M> { self.then(Some) }
    }
}

#[inline]
fn text(text: &OsStr) -> Measured {
    Measured {
        length: match text.is_ascii() {
            true => text.len(),
            false => text.to_string_lossy().chars().count(),
        },
        unit: "character",
    }
}

#[inline]
fn items(length: usize) -> Measured {
    Measured {
        length,
        unit: "item",
    }
}

// A channel can be iterated by reference too, and must not be: its iterator fits neither bound.
autoref! {
    /// Text, and paths.
    OfText [V: AsRef<OsStr> + ?Sized] for &&&&FieldProbe<'a, V, M> {
        fn cmdx_content(&self) -> Content { Content::Characters }
        fn cmdx_measure(&self) -> Option<Measured> { self.0.map(|value| text(value.as_ref())) }
        fn cmdx_is_present(&self) -> bool { self.0.is_some_and(|value| !value.as_ref().to_string_lossy().trim().is_empty()) }
    }
    /// A collection that knows its length.
    OfCollection [V: ?Sized] for &&&FieldProbe<'a, V, M> where [&'a V: IntoIterator<IntoIter: ExactSizeIterator>] {
        fn cmdx_content(&self) -> Content { Content::Items }
        fn cmdx_measure(&self) -> Option<Measured> { self.0.map(|value| items(value.into_iter().len())) }
        fn cmdx_is_present(&self) -> bool { self.0.is_some_and(|value| value.into_iter().len() > 0) }
    }
    /// A collection that must be counted.
    OfIterable [V: ?Sized] for &&FieldProbe<'a, V, M> where [&'a V: IntoIterator<IntoIter: Clone>] {
        fn cmdx_content(&self) -> Content { Content::Items }
        fn cmdx_measure(&self) -> Option<Measured> { self.0.map(|value| items(value.into_iter().count())) }
        fn cmdx_is_present(&self) -> bool { self.0.is_some_and(|value| value.into_iter().next().is_some()) }
    }
    /// Bytes.
    OfBytes [V: AsRef<[u8]> + ?Sized] for &FieldProbe<'a, V, M> {
        fn cmdx_content(&self) -> Content { Content::Items }
        fn cmdx_measure(&self) -> Option<Measured> { self.0.map(|value| items(value.as_ref().len())) }
        fn cmdx_is_present(&self) -> bool { self.0.is_some_and(|value| !value.as_ref().is_empty()) }
    }
}

/// A value with no length, as a schema sees it.
pub trait OfNothing {
    /// That it has no length.
    fn cmdx_content(&self) -> Content {
        Content::Nothing
    }
}

impl<V: ?Sized, M> OfNothing for FieldProbe<'_, V, M> {}

/// Nothing implements this trait. It only words the error for a field that has no length.
#[diagnostic::on_unimplemented(
    message = "`{Self}` has no length for `min_len` or `max_len` to check",
    note = "these take text and collections; use `min` and `max` for numbers, or `with = check` for anything else"
)]
pub trait Length {}

/// A value with no length.
pub trait OfOther<V: ?Sized> {
    /// Never compiles.
    fn cmdx_measure(&self) -> Option<Measured>
    where
        V: Length,
    {
        None
    }
}

impl<V: ?Sized, M> OfOther<V> for FieldProbe<'_, V, M> {}

/// A value with no length, in an `Option`.
pub trait OfOptional {
    /// Whether the `Option` is `Some`.
    fn cmdx_is_present(&self) -> bool;
}

impl<V: ?Sized> OfOptional for FieldProbe<'_, V, Optional> {
    #[inline]
    fn cmdx_is_present(&self) -> bool {
        self.0.is_some()
    }
}

/// A value with no length, in no `Option`.
pub trait OfAlways {
    /// Gives a warning wherever it is used.
    #[deprecated = "`present` can never fail here, since this field is no `Option`, text or collection: remove it, or write `with = check`"]
    fn cmdx_is_present(&self) -> bool {
        true
    }
}

impl<V: ?Sized> OfAlways for FieldProbe<'_, V, Always> {}

/// A number, or something that leads to one by the steps in `Path`, which is inferred.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a number of this limit's type",
    note = "write the limit in the field's own type; for text and collections use `min_len` and `max_len`"
)]
pub trait Reaches<N, Path> {
    /// The number, if there is one.
    fn reach(&self) -> Option<&N>;
}

#[diagnostic::do_not_recommend]
impl<N> Reaches<N, ()> for N {
    #[inline]
    fn reach(&self) -> Option<&N> {
        Some(self)
    }
}

#[diagnostic::do_not_recommend]
impl<N, Path, V: Reaches<N, Path>> Reaches<N, (Optional, Path)> for Option<V> {
    #[inline]
    fn reach(&self) -> Option<&N> {
        self.as_ref()?.reach()
    }
}

#[diagnostic::do_not_recommend]
impl<N, Path, V: Deref<Target: Reaches<N, Path> + 'static>> Reaches<N, (Always, Path)> for V {
    #[inline]
    fn reach(&self) -> Option<&N> {
        (**self).reach()
    }
}
