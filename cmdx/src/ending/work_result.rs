//! What `work` may return.

use std::any::Any;

use crate::ending::value::Returned;
use crate::{Flow, Halt};

/// The return type of `work`.
#[diagnostic::on_unimplemented(
    message = "`work` must return a `Flow`, a `Result` or nothing, not `{Self}`",
    label = "expected `Flow<{Self}>`",
    note = "return `Flow<{Self}>`, and end in `Ok(value)`"
)]
pub trait WorkResult: Sized {
    /// The type of the returned value.
    type Value: Returnable;

    /// Converts the result's error to a halt.
    fn widen(self) -> Flow<Self::Value>;

    /// Splits the result into a flow and a value with its type erased, so that `()` needs no test.
    // With `inline(always)` here, an async run is a few instructions longer.
    #[inline]
    fn erase(self) -> (Flow, Returned) {
        match self.widen() {
            Ok(value) => (Ok(()), Returned::new(value)),
            Err(halt) => (Err(halt), Returned::NONE),
        }
    }
}

#[diagnostic::do_not_recommend]
impl WorkResult for () {
    type Value = ();

    #[inline]
    fn widen(self) -> Flow {
        Ok(())
    }
}

impl<V: Returnable, E: WorkError> WorkResult for Result<V, E> {
    type Value = V;

    #[inline]
    fn widen(self) -> Flow<V> {
        self.map_err(E::into_halt)
    }
}

/// A value that an outcome can hold.
#[diagnostic::on_unimplemented(
    message = "`work` cannot return `{Self}`, since a task's value must be `Send + Sync + 'static`",
    label = "the outcome that holds this may go to another thread",
    note = "use `Arc` in place of `Rc`, and `Mutex` in place of `RefCell`"
)]
pub trait Returnable: Any + Send + Sync {}

#[diagnostic::do_not_recommend]
impl<V: Any + Send + Sync> Returnable for V {}

/// Any error that `?` takes.
#[diagnostic::on_unimplemented(
    message = "`work` cannot fail with `{Self}`, since that is not an error",
    note = "implement `std::error::Error` for it; it must be `Send + Sync` too"
)]
pub trait WorkError {
    /// What `?` would give.
    fn into_halt(self) -> Halt;
}

#[diagnostic::do_not_recommend]
impl<E: Into<Halt>> WorkError for E {
    #[inline]
    fn into_halt(self) -> Halt {
        self.into()
    }
}
