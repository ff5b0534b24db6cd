//! Building a registered value once, and checking its type once.
//!
//! Generated code names a registered type as `Checked<{ check::<M>() }, M>`. If the check does not
//! compile, that is the compiler's error type, about which it reports nothing more.

use std::sync::OnceLock;

use super::traits::{AsyncMiddleware, IsCallback, IsMiddleware, Middleware};
use crate::stack::identity::Identity;
use crate::{AsyncNext, Flow, Next, RunContext};

/// A `bool`, as a type.
pub struct If<const OK: bool>;

/// Selects one of two types by a constant `bool`.
pub trait Choose {
    /// `T`, or [`Unused`].
    type Type<T>;
    /// `Yes` or `No`.
    type Either<Yes, No>;
}

impl Choose for If<true> {
    type Type<T> = T;
    type Either<Yes, No> = Yes;
}

impl Choose for If<false> {
    type Type<T> = Unused;
    type Either<Yes, No> = No;
}

/// `T` if `OK`, else [`Unused`].
pub type Checked<const OK: bool, T> = <If<OK> as Choose>::Type<T>;

/// Stands in for a middleware that `before:` or `after:` names and the stack already has, so that
/// it needs no `Default`. It is never in a chain.
#[derive(Default)]
pub struct Unused;

impl IsMiddleware for Unused {
    type Itself = Self;
    const IDENTITY: Identity = Identity::anonymous("");
}

#[diagnostic::do_not_recommend]
impl<T> Middleware<T> for Unused {
    fn call(&self, task: &mut T, cx: &mut RunContext, next: impl Next<T>) -> Flow {
        next.run(task, cx).map(drop)
    }
}

#[diagnostic::do_not_recommend]
impl<T: Send> AsyncMiddleware<T> for Unused {
    async fn call(&self, task: &mut T, cx: &mut RunContext, next: impl AsyncNext<T>) -> Flow {
        next.run(task, cx).await.map(drop)
    }
}

/// A type that every run can share.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not `Send + Sync`, so runs cannot share one instance of it",
    label = "built once, for all threads",
    note = "keep its state in an atomic or a `Mutex`, or build one for each run: `{Self}, with: |task| …`"
)]
pub trait Shareable {}

#[diagnostic::do_not_recommend]
impl<M: Send + Sync> Shareable for M {}

/// A type that can be registered by its name alone.
#[diagnostic::on_unimplemented(
    message = "`{Self}` has no `Default`, so its name alone cannot register it",
    label = "cmdx would have to build this",
    note = "add `#[derive(Default)]` to `{Self}`, or register an instance: `{Self}::new(…)`"
)]
pub trait BareName {}

#[diagnostic::do_not_recommend]
impl<M: Default> BareName for M {}

/// A type that `before:` or `after:` can register.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not in this stack, and has no `Default` to register it with",
    label = "naming a missing middleware here registers it",
    note = "`register!` an instance of `{Self}` in this block or a parent stack, or give it `#[derive(Default)]`"
)]
pub trait Neighbour {}

#[diagnostic::do_not_recommend]
impl<M: Default> Neighbour for M {}

/// A task whose runs can be `Send`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not `Send`, so it cannot be an async task",
    label = "its runs may move to another thread at each `.await`",
    note = "use `Arc` in place of `Rc` in its fields, or make `work` a plain `fn`"
)]
pub trait Sendable {}

#[diagnostic::do_not_recommend]
impl<T: Send> Sendable for T {}

/// The checks on `M`, by how it is registered. Each gives `true`, or does not compile.
macro_rules! checks {
    ($($name:ident($($bounds:tt)*);)*) => {$(
        #[doc = stringify!($($bounds)*)]
        pub const fn $name<$($bounds)*>() -> bool {
            true
        }
    )*};
}

pub(crate) use checks;

checks! {
    middleware_type(M: IsMiddleware<Itself: BareName + Shareable>);
    middleware_instance(M: IsMiddleware<Itself: Shareable>);
    middleware_per_run(M: IsMiddleware);
    neighbour(M: IsMiddleware<Itself: Neighbour + Shareable>);
    callback_type(M: IsCallback<Itself: BareName + Shareable>);
    callback_instance(M: IsCallback<Itself: Shareable>);
    callback_per_run(M: IsCallback);
    gate_type(M: BareName + Shareable);
    gate_instance(M: Shareable);
    async_task(M: Sendable);
}

/// The shared `M::default()`. A type with no fields needs no storage and no first-use check.
#[inline]
pub fn shared_default<M: Default>(slot: &'static OnceLock<M>) -> &'static M {
    if size_of::<M>() == 0 {
        Box::leak(Box::default())
    } else {
        slot.get_or_init(M::default)
    }
}
