//! The parameters of `work`, `rollback` and callbacks.

use std::any::Any;
use std::marker::PhantomData;

use crate::{Flow, RunContext};

/// A parameter taken by value. As with [`FieldProbe`](crate::inputs::field_probe::FieldProbe), an inherent method hides the
/// trait's, which tells an `Option` by its type.
pub struct Dependency<D>(pub PhantomData<D>);

impl<D> Dependency<Option<D>> {
    /// The context's value, if it has one.
    #[inline]
    pub fn clone_from_context(self, cx: &RunContext) -> Flow<Option<D>>
    where
        D: Injectable,
    {
        Ok(cx.get().cloned())
    }
}

/// [`Dependency`] for every other type.
pub trait Required<D>: Sized {
    /// The context's value.
    #[inline]
    fn clone_from_context(self, cx: &RunContext) -> Flow<D>
    where
        D: Injectable,
    {
        Ok(cx.require().cloned()?)
    }
}

impl<D> Required<D> for Dependency<D> {}

/// A type that can be a dependency.
#[diagnostic::on_unimplemented(
    message = "the dependency `{Self}` is not `Clone`",
    label = "this is cloned out of the context",
    note = "derive `Clone` for it, keep it in an `Arc`, or borrow it with `cx.require::<{Self}>()?`"
)]
pub trait Injectable: Any + Clone {}

#[diagnostic::do_not_recommend]
impl<D: Any + Clone> Injectable for D {}

/// The context, under whatever name.
#[diagnostic::on_unimplemented(
    message = "a dependency is taken by value, and only the `RunContext` by reference",
    label = "write `{Self}`, without the `&`",
    note = "it is cloned out of the context, so that it never borrows `cx`"
)]
pub trait IsContext {
    /// The context itself.
    fn lend(cx: &mut RunContext) -> &mut Self;
}

#[diagnostic::do_not_recommend]
impl IsContext for RunContext {
    #[inline]
    fn lend(cx: &mut RunContext) -> &mut Self {
        cx
    }
}
