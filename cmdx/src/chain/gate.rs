//! Gates: the conditions that `if:` and `unless:` put on an entry.

use std::any::{Any, TypeId};
use std::convert::Infallible;
use std::sync::OnceLock;

use crate::RunContext;
use crate::stack::list::{Gated, Ungated};

/// A reusable condition for `if:` and `unless:`, named as a type with `Default`, as a constant
/// or static, or as an instance, which is built once.
///
/// ```
/// use cmdx::middleware::Timing;
/// use cmdx::prelude::*;
///
/// #[derive(Default)]
/// struct Correlated;
///
/// impl<T> Gate<T> for Correlated {
///     fn allows(&self, _task: &T, cx: &RunContext) -> bool {
///         cx.correlation_id().is_some()
///     }
/// }
///
/// struct Base;
///
/// #[stack]
/// impl Base {
///     register!(middleware, Timing, if: Correlated);
/// }
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a gate for `{T}`",
    label = "expected a `bool` or a `Gate`",
    note = "`if:` and `unless:` take a method (`Self::name`), a closure (`|task| …`), a `bool`, or a type that implements `cmdx::Gate`"
)]
pub trait Gate<T> {
    /// Whether the condition holds. It is asked on every run, as the entry is reached.
    fn allows(&self, task: &T, cx: &RunContext) -> bool;
}

#[diagnostic::do_not_recommend]
impl<T> Gate<T> for bool {
    #[inline]
    fn allows(&self, _: &T, _: &RunContext) -> bool {
        *self
    }
}

/// Where [`ask`] keeps a gate that it has built, since the macro cannot name the gate's type.
pub type GateSlot = OnceLock<Box<dyn Any + Send + Sync>>;

/// Evaluates a gate that is written as a call. A call that gives a `bool` is made on every run, and
/// one that gives a [`Gate`] only once.
#[inline]
pub fn ask<T, G: Gate<T> + Any + Send + Sync>(
    slot: &GateSlot,
    make: impl Fn() -> G,
    task: &T,
    cx: &RunContext,
) -> bool {
    if TypeId::of::<G>() != TypeId::of::<bool>()
        && let Some(shared) = slot.get_or_init(|| Box::new(make())).downcast_ref::<G>()
    {
        return shared.allows(task, cx);
    }
    make().allows(task, cx)
}

/// The `if:` and `unless:` of a block's change `N`, together.
pub trait Condition<const N: usize, T> {
    /// Whether the entry runs.
    fn allows(task: &T, cx: &RunContext) -> bool;
}

/// Asks for a [`Condition`] only of entries that have one.
pub trait Gating<Owner, const N: usize, T> {
    /// Whether the entry has a gate. If not, the code that skips the entry is never compiled.
    const GATED: bool;

    /// What a row stores to remember that the gate was closed. For an entry with no gate this type
    /// has no values, and so takes no room.
    type Closed: Send;
    /// The [`Bypassed`] count for the rest of a sync chain, if this gate is closed.
    type Bypass<P: Bypassed>: Bypassed;

    /// Whether the entry runs.
    fn check(task: &T, cx: &RunContext) -> Result<(), Self::Closed>;

    /// [`check`](Self::check), as a `bool`.
    #[inline]
    fn allows(task: &T, cx: &RunContext) -> bool {
        Self::check(task, cx).is_ok()
    }
}

impl<Owner, const N: usize, T> Gating<Owner, N, T> for Ungated {
    const GATED: bool = false;
    type Closed = Infallible;
    type Bypass<P: Bypassed> = P;

    #[inline]
    fn check(_: &T, _: &RunContext) -> Result<(), Infallible> {
        Ok(())
    }
}

impl<Owner: Condition<N, T>, const N: usize, T> Gating<Owner, N, T> for Gated {
    const GATED: bool = true;
    type Closed = ();
    type Bypass<P: Bypassed> = P::More;

    #[inline]
    fn check(task: &T, cx: &RunContext) -> Result<(), ()> {
        Owner::allows(task, cx).then_some(()).ok_or(())
    }
}

/// How many closed gates a sync run has passed, up to two. Each count has its own copy of the rest
/// of the chain: called from two places, one copy would stay a call, and keep `cx` in memory.
pub trait Bypassed {
    /// The count after one more closed gate.
    type More: Bypassed;
}

impl Bypassed for () {
    type More = [(); 1];
}

impl Bypassed for [(); 1] {
    type More = [(); 2];
}

impl Bypassed for [(); 2] {
    type More = Self;
}
