//! The parameters of `work`, `rollback` and callbacks.

use std::any::{Any, TypeId, type_name};
use std::marker::PhantomData;

use crate::stack::declaration::Need;
use crate::{Flow, RunContext};

/// A parameter taken by value. As with [`FieldProbe`](crate::inputs::field_probe::FieldProbe), an inherent method hides the
/// trait's, which tells an `Option` by its type.
pub struct Dependency<D>(pub PhantomData<D>);

impl<D> Dependency<Option<D>> {
    /// A run can do without it.
    pub const NEED: Need = None;

    /// The context's value, if it has one.
    #[inline]
    pub fn cmdx_clone(self, cx: &RunContext) -> Flow<Option<D>>
    where
        D: Injectable,
    {
        cx.get().map(|value| admit(value, cx)).transpose()
    }
}

/// [`Dependency`] for every other type.
pub trait Required<D>: Sized {
    /// The context's value.
    #[inline]
    fn cmdx_clone(self, cx: &RunContext) -> Flow<D>
    where
        D: Injectable,
    {
        admit(cx.require()?, cx)
    }
}

impl<D> Required<D> for Dependency<D> {}

/// [`Dependency::NEED`] for every other type.
pub trait IsNeeded {
    /// The type that the context must have.
    const NEED: Need;
}

impl<D: Any> IsNeeded for Dependency<D> {
    const NEED: Need = Some(TypeId::of::<D>);
}

/// A clone of the value, unless it is the pool of a transaction that the run could use. What was written
/// through that would stay after a failure.
#[inline]
fn admit<D: Injectable>(value: &D, cx: &RunContext) -> Flow<D> {
    match cx.transactions().and_then(|open| open.accessor_for(value)) {
        Some(accessor) => Err(BypassedTransaction {
            pool: type_name::<D>(),
            accessor,
        }
        .into()),
        None => Ok(value.clone()),
    }
}

/// A parameter that would let its function write outside the open transaction.
#[derive(Debug, thiserror::Error)]
#[error(
    "the parameter of type `{pool}` is the pool of the open transaction, and what is written through it \
     would not be rolled back: use `{accessor}?`, or take the pool with `cx.require()?` to write outside \
     the transaction on purpose"
)]
pub(crate) struct BypassedTransaction {
    pool: &'static str,
    accessor: &'static str,
}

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
