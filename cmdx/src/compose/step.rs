//! Wrappers that go wherever a [step](RunContext::step) does: sync or async, in joins, and around each other.
//!
//! ```
//! use cmdx::prelude::*;
//! use cmdx::step::{Optional, With};
//!
//! #[derive(Clone)]
//! struct Actor(&'static str);
//!
//! #[task]
//! struct Sign;
//!
//! #[task]
//! impl Sign {
//!     fn work(&mut self, Actor(name): Actor) -> Flow<&'static str> {
//!         if name == "guest" {
//!             skip!("a guest signs nothing");
//!         }
//!         Ok(name)
//!     }
//! }
//!
//! let mut cx = RunContext::new().with(Actor("guest"));
//! assert_eq!(cx.step(With(Actor("system"), Sign)).unwrap(), "system");
//! assert_eq!(cx.step(Optional(Sign)).unwrap(), None);
//! ```

use std::any::Any;

use super::step_run::{IntoStep, Skipped};
use crate::ending::value::Returned;
use crate::{Flow, RunContext};

/// A step with one more typed value, which hides the parent's value of that type.
///
/// The step's layers, its nested runs and its undo and commit actions see the value. The parent never does.
#[derive(Clone, Copy, Debug)]
pub struct With<Value, S>(pub Value, pub S);

impl<Value: Any + Send + Sync, S: IntoStep<V>, V> IntoStep<V> for With<Value, S> {
    type Task = S::Task;
    type Returns = S::Returns;
    const MAY_SKIP: bool = S::MAY_SKIP;

    fn __into_task(self, cx: &mut RunContext) -> S::Task {
        cx.insert(self.0);
        self.1.__into_task(cx)
    }

    fn __give(value: Returned) -> Flow<V> {
        S::__give(value)
    }
}

/// A step that gives `None` if it was skipped with no value, as when its feature flag is off. A step that
/// returns nothing gives `None` after any skip. A failure is passed on as that of any step is.
#[derive(Clone, Copy, Debug)]
pub struct Optional<S>(pub S);

impl<S: IntoStep<V>, V> IntoStep<Option<V>> for Optional<S> {
    type Task = S::Task;
    type Returns = S::Returns;
    const MAY_SKIP: bool = true;

    fn __into_task(self, cx: &mut RunContext) -> S::Task {
        self.0.__into_task(cx)
    }

    fn __give(value: Returned) -> Flow<Option<V>> {
        match value.get::<Skipped>() {
            Some(_) => Ok(None),
            None => S::__give(value).map(Some),
        }
    }
}
