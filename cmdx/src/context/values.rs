//! Typed values: pools, clients, and what layers hand to each other.

use std::any::{Any, type_name};

use super::RunContext;

/// Innermost last, so that a nested run's value hides its parent's.
#[derive(Default)]
pub(super) struct Values(Vec<Slot>);

struct Slot {
    depth: u32,
    value: Box<dyn Any + Send + Sync>,
}

impl Values {
    /// Drops what runs nested deeper than `depth` inserted.
    pub(super) fn unwind_to(&mut self, depth: u32) {
        self.0.retain(|slot| slot.depth <= depth);
    }

    fn position<V: Any>(&self) -> Option<usize> {
        self.0.iter().rposition(|slot| slot.value.is::<V>())
    }

    fn take<V: Any>(&mut self, index: usize) -> Option<V> {
        self.0
            .remove(index)
            .value
            .downcast()
            .ok()
            .map(|value| *value)
    }
}

/// A typed value that a task or a layer needs is not in the context.
///
/// ```
/// let error = cmdx::RunContext::new().require::<u32>().unwrap_err();
/// assert_eq!(error.type_name(), "u32");
/// ```
#[derive(Clone, Debug, thiserror::Error)]
#[error(
    "the context has no `{0}`: supply one with `execute_in(RunContext::new().with(value))`, or \
     with `cx.insert(value)` in an outer layer"
)]
pub struct MissingValue(&'static str);

impl MissingValue {
    /// The type that was asked for.
    pub fn type_name(&self) -> &'static str {
        self.0
    }
}

/// Typed values: one of each type, shared with nested runs and never serialized.
///
/// ```
/// let mut cx = cmdx::RunContext::new().with(1_u32);
/// *cx.require_mut::<u32>()? += 1;
/// assert_eq!(cx.insert(7_u32), Some(2));
/// assert_eq!(cx.remove::<u32>(), Some(7));
/// assert_eq!(cx.get::<u32>(), None);
/// # Ok::<(), cmdx::MissingValue>(())
/// ```
impl RunContext {
    /// This context with one more value.
    #[must_use]
    pub fn with<V: Any + Send + Sync>(mut self, value: V) -> Self {
        self.insert(value);
        self
    }

    /// Stores a value until this run ends, and returns the one that this run stored before. A
    /// parent run's value is hidden, not replaced.
    pub fn insert<V: Any + Send + Sync>(&mut self, value: V) -> Option<V> {
        let scope = self.scope_mut();
        let (depth, values) = (scope.depth, &mut scope.values);
        let own = values
            .position::<V>()
            .filter(|&index| values.0[index].depth == depth);
        let previous = own.and_then(|index| values.take(index));
        let value = Box::new(value);
        values.0.push(Slot { depth, value });
        previous
    }

    /// The value of this type.
    pub fn get<V: Any>(&self) -> Option<&V> {
        let slots = &self.scope.as_ref()?.values.0;
        slots
            .iter()
            .rev()
            .find_map(|slot| slot.value.downcast_ref())
    }

    /// The value of this type. A parent run sees changes to its own.
    pub fn get_mut<V: Any>(&mut self) -> Option<&mut V> {
        let slots = &mut self.scope.as_mut()?.values.0;
        slots
            .iter_mut()
            .rev()
            .find_map(|slot| slot.value.downcast_mut())
    }

    /// Takes the value that [`get`](Self::get) would give, even from a parent run.
    pub fn remove<V: Any>(&mut self) -> Option<V> {
        let values = &mut self.scope.as_mut()?.values;
        values.take(values.position::<V>()?)
    }

    /// The value of this type.
    ///
    /// # Errors
    /// If there is none. The message names the type and says how to supply it.
    pub fn require<V: Any>(&self) -> Result<&V, MissingValue> {
        self.get().ok_or(MissingValue(type_name::<V>()))
    }

    /// The value of this type, mutably.
    ///
    /// # Errors
    /// As for [`require`](Self::require).
    pub fn require_mut<V: Any>(&mut self) -> Result<&mut V, MissingValue> {
        self.get_mut().ok_or(MissingValue(type_name::<V>()))
    }
}
