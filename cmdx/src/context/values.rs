//! Typed values: pools, clients, and what layers hand to each other.

use std::any::{Any, TypeId, type_name};
use std::sync::{Arc, Mutex};
use std::{fmt, mem};

use super::RunContext;
use super::fork::Strand;
use super::watch::{Origin, Watch};

use crate::support::waiting::lock;

/// A run's typed values, innermost last, so that a nested run's value hides its parent's. A clone
/// shares the values, and while it lives neither side can change them.
#[derive(Default)]
pub(super) struct Values {
    /// The values, and after them emptied entries, for later values of the same types.
    entries: Vec<Entry>,
    len: usize,
    /// While a run's values are lent to an action that may hang, the run keeps these handles on them.
    /// A value leaves them when the action asks to change it.
    reserve: Option<Reserve>,
    /// The innermost layer that wants to know which of them are looked up.
    pub(super) watch: Option<Arc<Watch>>,
    /// The innermost concurrent run that they belong to. It is kept here since it goes wherever they do.
    pub(super) strand: Option<Strand>,
}

/// See [`Values::reserve`].
#[derive(Clone)]
pub(super) struct Reserve(Arc<Mutex<Values>>);

impl Reserve {
    /// The values that the action has not changed or removed.
    pub(super) fn take(self) -> Values {
        mem::take(&mut *lock(&self.0))
    }
}

/// The most emptied entries that are kept, and the most bytes in one.
const KEPT: (usize, usize) = (16, 256);

#[derive(Clone)]
struct Entry {
    depth: u16,
    origin: Origin,
    kind: TypeId,
    storage: Arc<dyn Storage>,
}

/// An `Option<V>`, which can be emptied without knowing that `V` is `Send`.
trait Storage: Any + Send + Sync {
    /// Drops the value, and says whether its allocation is small enough to keep.
    fn empty(&mut self) -> bool;
}

impl<V: Any + Send + Sync> Storage for Option<V> {
    fn empty(&mut self) -> bool {
        *self = None;
        size_of::<Self>() <= KEPT.1
    }
}

impl Entry {
    /// The storage of a `V`, unless it is shared or has another type.
    #[inline]
    fn storage<V: Any>(&mut self) -> Option<&mut Option<V>> {
        (Arc::get_mut(&mut self.storage)? as &mut dyn Any).downcast_mut()
    }
}

impl Clone for Values {
    fn clone(&self) -> Self {
        Self {
            reserve: self.reserve.clone(),
            watch: self.watch.clone(),
            strand: self.strand.clone(),
            ..self.live().to_vec().into()
        }
    }
}

impl From<Vec<Entry>> for Values {
    fn from(entries: Vec<Entry>) -> Self {
        let len = entries.len();
        Self {
            entries,
            len,
            reserve: None,
            watch: None,
            strand: None,
        }
    }
}

impl Values {
    #[inline]
    fn live(&self) -> &[Entry] {
        &self.entries[..self.len]
    }

    pub(super) fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Keeps a handle on each value, for the run to go on with if the action that has these hangs.
    pub(super) fn reserve(&mut self) -> Reserve {
        let reserve = Reserve(Arc::new(Mutex::new(Self {
            reserve: None,
            ..self.clone()
        })));
        self.reserve.insert(reserve).clone()
    }

    /// Ends the [`reserve`](Self::reserve), once the action has given the values back.
    pub(super) fn end_reserve(&mut self) {
        self.reserve = None;
    }

    /// Takes out the values that the runs at this depth and deeper inserted.
    pub(super) fn split_from(&mut self, depth: u16) -> Self {
        let own = self.live().iter().rposition(|entry| entry.depth < depth);
        let end = mem::replace(&mut self.len, own.map_or(0, |index| index + 1));
        match self.len..end {
            deeper if deeper.is_empty() => Self::default(),
            deeper => Vec::from_iter(self.entries.drain(deeper)).into(),
        }
    }

    /// Adds the `inner` values as the innermost, as if the run at `depth` had inserted them.
    pub(super) fn extend(&mut self, inner: &Self, depth: u16) {
        let added = inner.live().iter().cloned();
        self.entries.splice(
            self.len..self.len,
            added.map(|entry| Entry { depth, ..entry }),
        );
        self.len += inner.len;
    }

    /// Forgets the layer and the concurrent run that a copy of these was made in, before another run gets it.
    pub(super) fn leave_surroundings(&mut self) {
        (self.watch, self.strand) = (None, None);
    }

    /// Drops the values, first to last, and keeps their storage.
    pub(super) fn empty(&mut self) {
        self.reserve = None;
        let (len, mut index) = (mem::take(&mut self.len), 0);
        for _ in 0..len {
            match Arc::get_mut(&mut self.entries[index].storage).is_some_and(Storage::empty) {
                true => index += 1,
                false => self.discard(index),
            }
        }
        if self.entries.len() > KEPT.0 {
            self.entries.truncate(KEPT.0);
        }
    }

    #[cold]
    fn discard(&mut self, index: usize) {
        self.entries.remove(index);
    }

    #[inline]
    fn position<V: Any>(&self) -> Option<usize> {
        let kind = TypeId::of::<V>();
        self.live().iter().rposition(|entry| entry.kind == kind)
    }

    /// A run mostly inserts the same types in the same order as the last one did, so the next
    /// emptied entry is tried first.
    #[inline]
    fn insert<V: Any + Send + Sync>(&mut self, depth: u16, value: V) -> Option<V> {
        if self.watch.is_none()
            && self.position::<V>().is_none()
            && let Some(entry) = self.entries.get_mut(self.len)
            && let Some(storage @ None) = entry.storage()
        {
            *storage = Some(value);
            (entry.depth, entry.origin) = (depth, Origin::default());
            self.len += 1;
            return None;
        }
        self.insert_anywhere(depth, value)
    }

    #[inline(never)]
    fn insert_anywhere<V: Any + Send + Sync>(&mut self, depth: u16, value: V) -> Option<V> {
        let own = self
            .position::<V>()
            .filter(|&index| self.entries[index].depth == depth);
        let (previous, kind) = (own.and_then(|index| self.take(index)), TypeId::of::<V>());
        let origin = self
            .watch
            .as_ref()
            .map(|watch| watch.origin)
            .unwrap_or_default();
        let emptied =
            (self.len..self.entries.len()).find(|&index| self.entries[index].kind == kind);
        let index = match emptied.and_then(|index| Some((index, self.entries[index].storage()?))) {
            Some((index, storage)) => {
                *storage = Some(value);
                index
            }
            None => {
                let storage = Arc::new(Some(value));
                self.entries.push(Entry {
                    depth,
                    origin,
                    kind,
                    storage,
                });
                self.entries.len() - 1
            }
        };
        (self.entries[index].depth, self.entries[index].origin) = (depth, origin);
        self.entries.swap(index, self.len);
        self.len += 1;
        previous
    }

    /// Tells the watch, if there is one, that a `V` is being looked up.
    #[inline]
    fn note<V: Any>(&self) {
        if let Some(watch) = &self.watch {
            let origin = self.position::<V>().map(|index| self.entries[index].origin);
            watch.note(
                type_name::<V>(),
                origin.zip(self.peek::<V>().map(|value| value as _)),
            );
        }
    }

    fn get<V: Any>(&self) -> Option<&V> {
        self.note::<V>();
        self.peek()
    }

    fn peek<V: Any>(&self) -> Option<&V> {
        let storage: &dyn Any = &*self.entries[self.position::<V>()?].storage;
        storage.downcast_ref::<Option<V>>()?.as_ref()
    }

    fn get_mut<V: Any>(&mut self) -> Option<&mut V> {
        self.note::<V>();
        let index = self.position::<V>()?;
        let entry = &mut self.entries[index];
        if let Some(Reserve(reserve)) = &self.reserve {
            let mut reserve = lock(reserve);
            reserve
                .entries
                .retain(|kept| !Arc::ptr_eq(&kept.storage, &entry.storage));
            reserve.len = reserve.entries.len();
        }
        entry.storage()?.as_mut()
    }

    fn take<V: Any>(&mut self, index: usize) -> Option<V> {
        self.len -= 1;
        self.entries.remove(index).storage()?.take()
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
    /// The error for a context that has no `V`.
    pub(crate) fn of<V>() -> Self {
        Self {
            name: type_name::<V>(),
            is_shared: false,
        }
    }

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
    /// Stores a value until this run ends, and returns the one that this run stored before. A
    /// parent run's value is hidden, not replaced.
    #[inline]
    pub fn insert<V: Any + Send + Sync>(&mut self, value: V) -> Option<V> {
        let depth = self.depth();
        self.plain_scope().values.insert(depth, value)
    }

    /// The value of this type.
    pub fn get<V: Any>(&self) -> Option<&V> {
        self.scope.as_ref()?.values.get()
    }

    /// [`get`](Self::get), for a built-in whose answer does not depend on what it finds.
    pub(crate) fn peek<V: Any>(&self) -> Option<&V> {
        self.scope.as_ref()?.values.peek()
    }

    /// The innermost concurrent run that this one is part of.
    pub(crate) fn strand(&self) -> Option<&Strand> {
        self.scope.as_ref()?.values.strand.as_ref()
    }

    /// Whether there is a value of this type.
    pub(crate) fn has_value(&self, kind: TypeId) -> bool {
        let values = self.scope.as_ref().map(|scope| scope.values.live());
        values.is_some_and(|values| values.iter().any(|entry| entry.kind == kind))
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
        self.get().ok_or(MissingValue::of::<V>())
    }

    /// The value of this type, mutably.
    ///
    /// # Errors
    /// As for [`require`](Self::require).
    pub fn require_mut<V: Any>(&mut self) -> Result<&mut V, MissingValue> {
        let (name, is_shared) = (type_name::<V>(), self.peek::<V>().is_some());
        self.get_mut().ok_or(MissingValue { name, is_shared })
    }
}
