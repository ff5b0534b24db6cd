//! Typed values: pools, clients, and what layers hand to each other.

use std::any::{Any, TypeId, type_name};
use std::fmt;
use std::sync::Arc;

use super::RunContext;

/// Innermost last, so that a nested run's value hides its parent's. A clone shares them, and
/// while it lives neither can change them.
#[derive(Clone, Default)]
pub(super) struct Values(Vec<Slot>);

#[derive(Clone)]
struct Slot {
    depth: u32,
    /// An `Option<V>`, which can be emptied without knowing that `V` is `Send`.
    value: Arc<dyn Any + Send + Sync>,
    kind: TypeId,
    empty: fn(&mut dyn Any),
}

/// Emptied slots, for later values of the same types.
#[derive(Default)]
pub(super) struct Idle(Vec<Slot>);

/// The most slots that are kept idle, and the most bytes in one.
const IDLE: (usize, usize) = (16, 256);

impl Idle {
    #[inline]
    fn slot<V: Any + Send + Sync>(&mut self, depth: u32, value: V) -> Slot {
        let kind = TypeId::of::<V>();
        let known = self.0.iter().rposition(|slot| slot.kind == kind);
        if let Some(mut slot) = known.map(|index| self.0.swap_remove(index))
            && let Some(room) = Arc::get_mut(&mut slot.value).and_then(|room| room.downcast_mut())
        {
            *room = Some(value);
            return Slot { depth, ..slot };
        }
        Slot {
            depth,
            value: Arc::new(Some(value)),
            kind,
            empty: |room| drop(room.downcast_mut::<Option<V>>().and_then(Option::take)),
        }
    }
}

impl Values {
    /// Takes out what runs nested deeper than `depth` inserted.
    pub(super) fn split_deeper(&mut self, depth: u32) -> Self {
        let own = self.0.iter().rposition(|slot| slot.depth <= depth);
        match own.map_or(0, |index| index + 1) {
            end if end == self.0.len() => Self::default(),
            end => Self(self.0.split_off(end)),
        }
    }

    /// Adds these as the innermost, as if the run at `depth` had inserted them.
    pub(super) fn extend(&mut self, inner: &Self, depth: u32) {
        self.0
            .extend(inner.0.iter().cloned().map(|slot| Slot { depth, ..slot }));
    }

    /// Drops the values, first to last, and keeps their room.
    #[inline]
    pub(super) fn empty_into(&mut self, idle: &mut Idle) {
        if self.is_empty() {
            return;
        }
        for mut slot in self.0.drain(..) {
            if let Some(room) = Arc::get_mut(&mut slot.value)
                .filter(|room| idle.0.len() < IDLE.0 && size_of_val(*room) <= IDLE.1)
            {
                (slot.empty)(room);
                idle.0.push(slot);
            }
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    fn position<V: Any>(&self) -> Option<usize> {
        self.0
            .iter()
            .rposition(|slot| slot.kind == TypeId::of::<V>())
    }

    fn get_mut<V: Any>(&mut self) -> Option<&mut V> {
        let index = self.position::<V>()?;
        Arc::get_mut(&mut self.0[index].value)?
            .downcast_mut::<Option<V>>()?
            .as_mut()
    }

    fn take<V: Any>(&mut self, index: usize) -> Option<V> {
        let mut slot = self.0.remove(index);
        Arc::get_mut(&mut slot.value)?
            .downcast_mut::<Option<V>>()?
            .take()
    }
}

/// A typed value that a task or a layer needs is not in the context.
///
/// ```
/// let error = cmdx::RunContext::new().require::<u32>().unwrap_err();
/// assert_eq!(error.type_name(), "u32");
/// ```
#[derive(Clone, Debug, thiserror::Error)]
pub struct MissingValue {
    name: &'static str,
    is_shared: bool,
}

impl fmt::Display for MissingValue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = self.name;
        if self.is_shared {
            return write!(
                f,
                "the context's `{name}` is shared with a concurrent step or an action, so it can be read but not changed"
            );
        }
        write!(
            f,
            "the context has no `{name}`: supply one with `execute_in(RunContext::new().with(value))`, \
             or with `cx.insert(value)` in an outer layer"
        )
    }
}

impl MissingValue {
    /// The type that was asked for.
    pub fn type_name(&self) -> &'static str {
        self.name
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
    #[inline]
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
        values.0.push(scope.idle_values.slot(depth, value));
        previous
    }

    /// The value of this type.
    pub fn get<V: Any>(&self) -> Option<&V> {
        let values = &self.scope.as_ref()?.values;
        values.0[values.position::<V>()?]
            .value
            .downcast_ref::<Option<V>>()?
            .as_ref()
    }

    /// The value of this type. A parent run sees changes to its own. Concurrent steps, and the
    /// actions of an async run that has not ended, only share what they are given, and get `None`.
    pub fn get_mut<V: Any>(&mut self) -> Option<&mut V> {
        self.scope.as_mut()?.values.get_mut()
    }

    /// Takes the value that [`get_mut`](Self::get_mut) would give, even from a parent run.
    pub fn remove<V: Any>(&mut self) -> Option<V> {
        let values = &mut self.scope.as_mut()?.values;
        values.get_mut::<V>()?;
        values.take(values.position::<V>()?)
    }

    /// The value of this type.
    ///
    /// # Errors
    /// If there is none. The message names the type and says how to supply it.
    pub fn require<V: Any>(&self) -> Result<&V, MissingValue> {
        self.get().ok_or(MissingValue {
            name: type_name::<V>(),
            is_shared: false,
        })
    }

    /// The value of this type, mutably.
    ///
    /// # Errors
    /// As for [`require`](Self::require).
    pub fn require_mut<V: Any>(&mut self) -> Result<&mut V, MissingValue> {
        let (name, is_shared) = (type_name::<V>(), self.get::<V>().is_some());
        self.get_mut().ok_or(MissingValue { name, is_shared })
    }
}
