//! The `#[inputs]` structs that a field holds, and what leads to them.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, LinkedList, VecDeque};
use std::iter::once;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;

use serde_core::Serialize;
use serde_json::Value;

use super::path::{self, Place, Segment, SerdeNames};
use super::transform::{Obstacle, Shared, forbid};
use crate::Errors;

/// A struct under `#[inputs]`, or something that holds such structs.
#[diagnostic::on_unimplemented(
    message = "`{Self}` has no checks for `nested` to run",
    note = "write `#[cmdx::inputs]` above the struct; `nested` sees through options, pointers, and the lists, sets and maps of `std`",
    note = "the keys of a map must be `Serialize`, since they become part of a path"
)]
pub trait Nested {
    /// The fields of a struct.
    const SERDE_NAMES: SerdeNames = &[];

    /// Adds the violations of a value at this place.
    fn check(&self, place: &Place<'_>, errors: &mut Errors);

    /// A field in this value that serde never writes, and that is not marked as no input.
    fn left_out(&self) -> Option<&'static str>;

    /// Applies each `transform` in this value.
    fn transform(&mut self);

    /// Fails to build if there is a `transform` in this type. See [`Obstacle`].
    fn forbid_transform<O: Obstacle>();

    /// Adds a path inside this type to `renamed`, as a request spells it.
    fn rename(path: &[Segment], renamed: &mut Vec<Segment>) {
        path::rename(Self::SERDE_NAMES, path, renamed);
    }
}

/// Implements [`Nested`] for types that hold `V`s. `step` gives what stands for the segment that they add to a path,
/// if they add one.
macro_rules! holders {
    (
        |$this:ident| values: $values:expr, check: |$place:ident, $errors:ident| $check:expr,
        step: $step:expr, transform: $transform:expr, $([$($parameters:tt)*] $holder:ty),*
    ) => {$(
        #[diagnostic::do_not_recommend]
        impl<$($parameters)*> Nested for $holder {
            #[inline]
            fn check(&$this, $place: &Place<'_>, $errors: &mut Errors) {
                $check
            }

            fn left_out(&$this) -> Option<&'static str> {
                $values.find_map(V::left_out)
            }

            #[inline]
            fn transform(&mut $this) {
                $transform
            }

            fn forbid_transform<O: Obstacle>() {
                V::forbid_transform::<O>();
            }

            fn rename(path: &[Segment], renamed: &mut Vec<Segment>) {
                let step: Option<fn(&Segment) -> Segment> = $step;
                let own = step.zip(path.first()).map(|(step, own)| step(own));
                let rest = &path[usize::from(own.is_some())..];
                renamed.extend(own);
                V::rename(rest, renamed);
            }
        }
    )*};
}

holders! {
    |self| values: self.iter(), check: |place, errors| self.iter().for_each(|value| value.check(place, errors)),
    step: None, transform: self.iter_mut().for_each(V::transform),
    [V: Nested] Option<V>
}

holders! {
    |self| values: once(&**self), check: |place, errors| V::check(self, place, errors),
    step: None, transform: V::transform(self),
    [V: Nested + ?Sized] &mut V, [V: Nested + ?Sized] Box<V>
}

holders! {
    |self| values: once(&**self), check: |place, errors| V::check(self, place, errors),
    step: None, transform: forbid(V::forbid_transform::<Shared>),
    [V: Nested + ?Sized] &V, [V: Nested + ?Sized] Pin<Box<V>>, [V: Nested + ?Sized] Rc<V>,
    [V: Nested + ?Sized] Arc<V>, [V: Nested + ToOwned + ?Sized] Cow<'_, V>
}

holders! {
    |self| values: self.iter(), check: |place, errors| check_items(self.iter(), place, errors),
    step: Some(Segment::clone), transform: self.iter_mut().for_each(V::transform),
    [V: Nested] [V], [V: Nested, const N: usize] [V; N], [V: Nested] Vec<V>, [V: Nested] VecDeque<V>,
    [V: Nested] LinkedList<V>
}

// A set has forgotten where in the request an item stood.
holders! {
    |self| values: self.iter(), check: |place, errors| check_items(self.iter(), place, errors),
    step: Some(|_| Segment::Index("[]".into())), transform: forbid(V::forbid_transform::<Shared>),
    [V: Nested] BTreeSet<V>, [V: Nested, S] HashSet<V, S>
}

holders! {
    |self| values: self.values(), check: |place, errors| for (key, value) in self {
        // A long key is spelled once, however many violations lie under it.
        let spelled = OnceCell::new();
        value.check(&Place::Entry(place, &|| spelled.get_or_init(|| spell_key(key)).clone()), errors);
    },
    step: Some(Segment::clone), transform: self.values_mut().for_each(V::transform),
    [K: Serialize, V: Nested] BTreeMap<K, V>, [K: Serialize, V: Nested, S] HashMap<K, V, S>
}

#[inline]
fn check_items<'a, V: Nested + 'a>(
    items: impl Iterator<Item = &'a V>,
    place: &Place<'_>,
    errors: &mut Errors,
) {
    for (index, item) in items.enumerate() {
        item.check(&Place::Item(place, index), errors);
    }
}

fn spell_key(key: &impl Serialize) -> Segment {
    match serde_json::to_value(key).unwrap_or_default() {
        Value::String(text) => Segment::key(&text),
        other => Segment::key(&other.to_string()),
    }
}
