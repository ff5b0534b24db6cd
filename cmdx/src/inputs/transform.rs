//! `#[input(transform = path)]`, and refusing one that could not be applied.

use std::ops::DerefMut;

/// Calls the function on the field, or on what that holds.
#[inline]
pub fn transform<V: ?Sized, Path>(field: &mut impl Holds<V, Path>, function: impl FnOnce(&mut V)) {
    if let Some(value) = field.held() {
        function(value);
    }
}

/// A `V`, or something that leads to one by the steps in `Path`, which is inferred.
#[diagnostic::on_unimplemented(
    message = "this `transform` takes a `&mut {V}`, which a field of type `{Self}` cannot give",
    note = "it may take the field, or what that holds in an `Option` or behind `DerefMut`"
)]
pub trait Holds<V: ?Sized, Path> {
    /// The value, if there is one.
    fn held(&mut self) -> Option<&mut V>;
}

#[diagnostic::do_not_recommend]
impl<V: ?Sized> Holds<V, ()> for V {
    #[inline]
    fn held(&mut self) -> Option<&mut V> {
        Some(self)
    }
}

#[diagnostic::do_not_recommend]
impl<V: ?Sized, Path, Inner: Holds<V, Path>> Holds<V, Option<Path>> for Option<Inner> {
    #[inline]
    fn held(&mut self) -> Option<&mut V> {
        self.as_mut()?.held()
    }
}

#[diagnostic::do_not_recommend]
impl<V: ?Sized, Path, Pointer: DerefMut<Target: Holds<V, Path> + 'static>> Holds<V, Box<Path>>
    for Pointer
{
    #[inline]
    fn held(&mut self) -> Option<&mut V> {
        (**self).held()
    }
}

/// Why a `transform` cannot be applied.
///
/// A constant cannot say whether a type holds one, since types may hold each other. So each struct has a
/// generic function that names those of its fields, and that fails to build if it has a `transform`.
pub trait Obstacle {
    /// The compile error.
    const MESSAGE: &'static str;
}

/// The error of a struct that has a `transform`, on the caller's tokens.
#[track_caller]
pub const fn refuse<O: Obstacle>() {
    panic!("{}", O::MESSAGE);
}

/// Stops the build if this function of a type with a `transform` is built. It must not be called, since types
/// that hold each other would call it without end.
#[inline]
pub(crate) fn forbid(_: fn()) {}

/// A pointer or a set, through which nothing can be changed.
pub(super) struct Shared;

impl Obstacle for Shared {
    const MESSAGE: &'static str = "this `transform` cannot change a struct that is behind a shared pointer or in a \
                                   set; hold that struct by value, in a `Box`, in a list or in a map";
}
