//! The value that `work` returns.

use std::any::{Any, TypeId};
use std::sync::Arc;

use crate::support::cold_option::ColdOption;

/// A task whose `work` returns a `V`. Only [`#[task]`](macro@crate::task) implements it.
///
/// `V` is a parameter and not an associated type, so that a public task can return a private type.
///
/// ```
/// use cmdx::{Returns, prelude::*};
///
/// fn run<T: SyncTask + Returns<V>, V: Send + Sync + 'static>(task: T) -> Result<V, cmdx::Error> {
///     task.execute()?.into_value()
/// }
/// ```
#[diagnostic::on_unimplemented(message = "`{Self}` is not a task that returns `{V}`")]
pub trait Returns<V> {}

/// A run's value, if it has one. `()` is never stored.
#[derive(Clone)]
pub struct Returned(ColdOption<Arc<dyn Any + Send + Sync>>);

impl Returned {
    pub(crate) const NONE: Self = Self(ColdOption::new(None));

    #[inline]
    pub(crate) fn new<V: Any + Send + Sync>(value: V) -> Self {
        Self(ColdOption::new(
            (!is_unit::<V>()).then(|| Arc::new(value) as _),
        ))
    }

    #[inline]
    pub(crate) fn is_some(&self) -> bool {
        self.0.is_some()
    }

    #[inline]
    pub(crate) fn take(&mut self) -> Self {
        Self(ColdOption::new(self.0.take()))
    }

    #[inline]
    pub(crate) fn get<V: Any>(&self) -> Option<&V> {
        let stored = || self.0.as_ref()?.downcast_ref();
        (&() as &dyn Any).downcast_ref().or_else(stored)
    }

    /// The value, or why there is none.
    #[inline]
    pub(crate) fn into_inner<V: Any + Send + Sync>(mut self) -> Result<V, &'static str> {
        if let Some(unit) = (&mut Some(()) as &mut dyn Any).downcast_mut::<Option<V>>() {
            return unit.take().ok_or("");
        }
        let value = self.0.take().ok_or("a halt ended it without a value")?;
        let value = value
            .downcast()
            .or(Err("a layer set a value of another type"))?;
        Arc::into_inner(value).ok_or("a clone of its outcome still shares the value")
    }
}

#[inline]
pub(crate) fn is_unit<V: Any>() -> bool {
    TypeId::of::<V>() == TypeId::of::<()>()
}
