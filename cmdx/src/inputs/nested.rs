//! What `#[input(nested)]` can look into.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, LinkedList, VecDeque};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;

use serde_core::Serialize;
use serde_json::Value;

use super::path::{self, Place, Segment, SerdeNames};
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

    /// Adds a path inside this type to `renamed`, as a request spells it.
    fn rename(path: &[Segment], renamed: &mut Vec<Segment>) {
        path::rename(Self::SERDE_NAMES, path, renamed);
    }
}

/// Implements [`Nested`] for types that hold `V`s, and add so many segments to their paths.
macro_rules! holders {
    ($segments:literal, |$this:ident, $place:ident, $errors:ident| $check:expr, $values:expr, $([$($parameters:tt)*] $holder:ty),*) => {$(
        #[diagnostic::do_not_recommend]
        impl<$($parameters)*> Nested for $holder {
            #[inline]
            fn check(&$this, $place: &Place<'_>, $errors: &mut Errors) {
                $check
            }

                        fn left_out(&$this) -> Option<&'static str> {
                $values.find_map(V::left_out)
            }

            fn rename(path: &[Segment], renamed: &mut Vec<Segment>) {
                let (own, rest) = path.split_at_checked($segments).unwrap_or((path, &[]));
                renamed.extend_from_slice(own);
                V::rename(rest, renamed);
            }
        }
    )*};
}

holders! {
    0, |self, place, errors| self.iter().for_each(|value| value.check(place, errors)), self.iter(),

    [V: Nested] Option<V>
}

holders! {
    0, |self, place, errors| V::check(self, place, errors), std::iter::once(&**self),

    [V: Nested + ?Sized] &V, [V: Nested + ?Sized] &mut V, [V: Nested + ?Sized] Box<V>, [V: Nested + ?Sized] Pin<Box<V>>,
    [V: Nested + ?Sized] Rc<V>, [V: Nested + ?Sized] Arc<V>, [V: Nested + ToOwned + ?Sized] Cow<'_, V>
}

holders! {
    1, |self, place, errors| for (index, item) in self.iter().enumerate() {
        item.check(&Place::Item(place, index), errors);
    }, self.iter(),

    [V: Nested] [V], [V: Nested, const N: usize] [V; N], [V: Nested] Vec<V>, [V: Nested] VecDeque<V>,
    [V: Nested] LinkedList<V>, [V: Nested] BTreeSet<V>, [V: Nested, S] HashSet<V, S>
}

holders! {
    1, |self, place, errors| for (key, value) in self {
        value.check(&Place::Entry(place, &|| spell_key(key)), errors);
    }, self.values(),

    [K: Serialize, V: Nested] BTreeMap<K, V>, [K: Serialize, V: Nested, S] HashMap<K, V, S>
}

fn spell_key(key: &impl Serialize) -> String {
    match serde_json::to_value(key).unwrap_or_default() {
        Value::String(text) => text,
        other => other.to_string(),
    }
}
