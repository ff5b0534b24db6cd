//! Choosing the layers.
//!
//! A block's statements exist twice: as data ([`declaration`]), which the [`planner`] resolves,
//! and as types ([`list`]), which the planner's result ([`plan`]) rearranges ([`edit`]).

pub(crate) mod declaration;
mod diagram;
pub(crate) mod edit;
pub(crate) mod explain;
pub(crate) mod global;
pub(crate) mod identity;
pub(crate) mod list;
mod message;
pub(crate) mod naming;
pub(crate) mod placement;
pub(crate) mod plan;
pub(crate) mod planner;
mod sort;

use declaration::{Declaration, Declared};
use list::{Lists, Nil, Tables};

/// The most entries that a task or stack can hold in each of its four tables: middleware,
/// `around_execution` callbacks, all other callbacks, and policies (retry, deprecation and
/// telemetry). Inherited entries count and removed ones do not.
///
/// ```
/// assert!(cmdx::MAX_ENTRIES >= 64);
/// ```
pub const MAX_ENTRIES: usize = 64;

/// Implemented by `#[stack]`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a stack",
    label = "`extends` needs a stack",
    note = "put `#[stack]` on `impl {Self} {{ … }}`; to share a task's statements, move them to a stack"
)]
pub trait Stack: Declared {
    /// The resolved entries.
    type Tables: Tables;
}

/// The empty stack. `extends = cmdx::Bare` opts out of the crate's global stack.
///
/// ```
/// use cmdx::prelude::*;
///
/// #[task]
/// struct Ping;
///
/// #[task(extends = cmdx::Bare)]
/// impl Ping {
///     fn work(&mut self) {}
/// }
///
/// assert!(Ping::middleware().is_empty());
/// ```
#[derive(Debug)]
#[non_exhaustive]
pub struct Bare;

#[doc(hidden)]
impl Declared for Bare {
    const DECLARATION: &'static Declaration = &Declaration::EMPTY;
}

#[doc(hidden)]
impl Stack for Bare {
    type Tables = Lists<Nil, Nil, Nil, Nil>;
}

/// The declaration that a block extending `S` builds on.
pub const fn parent<S: Stack>() -> &'static Declaration {
    S::DECLARATION
}
