//! A task's inputs, outputs and value, for caches and idempotency keys.

use std::any::Any;
use std::collections::BTreeMap;

use serde_core::de::{DeserializeOwned, Error as _};
use serde_core::ser::SerializeMap;
use serde_core::{Serialize, Serializer};
use serde_json::{Map, Value};

use super::fields::Fields;
use super::round_trip::{self, IsEqual};
use super::task::Task;
use crate::RunContext;
use crate::ending::value::is_unit;

/// Serializes a task's inputs, and saves and restores its outputs: what a cache needs.
///
/// Every task has it whose inputs are `Serialize` and whose outputs are `Serialize` and
/// `DeserializeOwned`. The task itself needs no derive, and `#[input(skip)]` leaves a field out.
///
/// ```
/// use cmdx::{TaskData, prelude::*};
///
/// #[task]
/// struct Square { n: u32, #[output] result: Option<u32> }
///
/// #[task]
/// impl Square {
///     fn work(&mut self) { self.result = Some(self.n * self.n) }
/// }
///
/// let done = Square { n: 3, result: None }.execute()?.into_task();
/// assert_eq!(done.serialize_inputs(serde_json::value::Serializer)?["n"], 3);
///
/// let mut fresh = Square { n: 3, result: None };
/// fresh.restore_outputs(done.save_outputs()?)?;
/// assert_eq!(fresh.result, Some(9));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub trait TaskData: Task + Stored {
    /// Writes the inputs as a map from field name to value, with `"[secret]"` for each that is `#[input(secret)]`.
    ///
    /// # Errors
    /// If the serializer or an input refuses, or serde leaves out a field of an `#[inputs]` struct.
    fn serialize_inputs<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(Some(Self::INPUTS))?;
        self.__inputs(&mut map, true)?;
        map.end()
    }

    /// The outputs by field name. One that is `None` is left out.
    ///
    /// # Errors
    /// If JSON cannot bring an output back as it is, such as an infinite float.
    fn save_outputs(&self) -> Result<Map<String, Value>, serde_json::Error> {
        let mut saved = Outputs::default();
        self.__save(&mut saved)?;
        Ok(saved.values)
    }

    /// Sets every output from what [`save_outputs`](Self::save_outputs) gave.
    ///
    /// # Errors
    /// If a value does not fit its field. Then no output is changed.
    fn restore_outputs(&mut self, saved: Map<String, Value>) -> Result<(), serde_json::Error> {
        self.__restore(&mut Outputs {
            values: saved,
            texts: None,
        })
    }

    /// The names of the `#[output]` fields.
    fn output_names() -> &'static [&'static str] {
        Self::OUTPUTS
    }
}

impl<T: Task + Stored> TaskData for T {}

/// A task's outputs by field name.
#[derive(Default)]
pub struct Outputs {
    values: Map<String, Value>,
    /// If this is set, it holds them instead, as JSON text. A `Value` would sort a map's keys.
    texts: Option<BTreeMap<String, String>>,
}

impl Outputs {
    /// The task's outputs as JSON text.
    pub(crate) fn save_texts(task: &impl Stored) -> serde_json::Result<BTreeMap<String, String>> {
        let mut saved = Self::of_texts(BTreeMap::new());
        task.__save(&mut saved)?;
        Ok(saved.texts.unwrap_or_default())
    }

    pub(crate) fn of_texts(texts: BTreeMap<String, String>) -> Self {
        Self {
            values: Map::new(),
            texts: Some(texts),
        }
    }
}

/// Implemented by `#[task]` on the struct, if its fields allow.
pub trait Stored: Fields {
    /// How many inputs there are.
    const INPUTS: usize;
    /// The outputs' names.
    const OUTPUTS: &'static [&'static str] = &[];

    /// Writes each input, or a stand-in for each secret one if it `_hides_secrets`.
    fn __inputs<M: SerializeMap>(
        &self,
        _map: &mut M,
        _hides_secrets: bool,
    ) -> Result<(), M::Error> {
        Ok(())
    }

    /// Writes each output.
    fn __save(&self, _saved: &mut Outputs) -> serde_json::Result<()> {
        Ok(())
    }

    /// Reads each output, and then sets them all.
    fn __restore(&mut self, _saved: &mut Outputs) -> serde_json::Result<()> {
        Ok(())
    }
}

/// Field `N` as an input. The number keeps bounds that differ only in lifetimes apart.
#[diagnostic::on_unimplemented(
    message = "an input of type `{Self}` is not `Serialize`, so `Idempotent` and `Cache` cannot tell one request from another",
    note = "derive `Serialize` for it, or leave the field out with `#[input(skip)]`"
)]
pub trait Input<const N: usize> {
    /// Writes the input to the map.
    fn put<M: SerializeMap>(
        &self,
        name: &str,
        map: &mut M,
        is_hidden: bool,
    ) -> Result<(), M::Error>;
}

#[diagnostic::do_not_recommend]
impl<V: Serialize, const N: usize> Input<N> for V {
    fn put<M: SerializeMap>(
        &self,
        name: &str,
        map: &mut M,
        is_hidden: bool,
    ) -> Result<(), M::Error> {
        match is_hidden {
            true => map.serialize_entry(name, "[secret]"),
            false => map.serialize_entry(name, self),
        }
    }
}

/// Field `N` as an output.
pub trait OutputField<const N: usize> {
    /// The type inside the `Option`.
    type Value;

    /// The output's value, if `work` set it.
    fn get(&self) -> Option<&Self::Value>;

    /// A field with this value.
    fn new(value: Option<Self::Value>) -> Self;
}

impl<V, const N: usize> OutputField<N> for Option<V> {
    type Value = V;

    fn get(&self) -> Option<&V> {
        self.as_ref()
    }

    fn new(value: Self) -> Self {
        value
    }
}

/// What an output holds.
#[diagnostic::on_unimplemented(
    message = "an output of type `{Self}` cannot be saved and restored",
    note = "derive `Serialize` and `Deserialize` for it"
)]
pub trait Saved: Sized {
    /// Writes the output to the map, and gives what comes back from there.
    fn save(&self, name: &str, saved: &mut Outputs) -> serde_json::Result<Self>;

    /// Takes the output out of the map.
    fn load(name: &str, saved: &mut Outputs) -> serde_json::Result<Option<Self>>;
}

#[diagnostic::do_not_recommend]
impl<V: Serialize + DeserializeOwned> Saved for V {
    fn save(&self, name: &str, saved: &mut Outputs) -> serde_json::Result<Self> {
        if let Some(texts) = &mut saved.texts {
            let (text, restored) = round_trip::through_text(self)?;
            texts.insert(name.to_owned(), text);
            return Ok(restored);
        }
        let json = serde_json::to_value(self)?;
        let restored = round_trip::check(self, V::deserialize(&json))?;
        saved.values.insert(name.to_owned(), json);
        Ok(restored)
    }

    fn load(name: &str, saved: &mut Outputs) -> serde_json::Result<Option<Self>> {
        match &saved.texts {
            Some(texts) => texts
                .get(name)
                .map(|text| serde_json::from_str(text))
                .transpose(),
            None => saved
                .values
                .remove(name)
                .map(serde_json::from_value)
                .transpose(),
        }
    }
}

/// Writes field `N` to the map, if it is set.
pub fn save_output<const N: usize, F: OutputField<N, Value: Saved>>(
    field: &F,
    name: &str,
    saved: &mut Outputs,
    is_equal: IsEqual<F>,
) -> serde_json::Result<()> {
    let Some(value) = field.get() else {
        return Ok(());
    };
    round_trip::require(is_equal(field, &F::new(Some(value.save(name, saved)?))))
}

/// Refuses an input in which serde leaves out this field, since a key would then be that of other inputs too.
pub fn require_whole<M: SerializeMap>(left_out: Option<&str>) -> Result<(), M::Error> {
    left_out.map_or(Ok(()), |field| Err(serde_core::ser::Error::custom(format_args!(
        "serde leaves out `{field}`, so a key cannot tell one request from another: let serde write it, or \
         mark it `#[input(skip)]` if the answer does not depend on it"
    ))))
}

/// Implemented by `#[task]` on the impl, if what `work` returns allows.
pub trait StoredValue {
    /// How to keep the value.
    const CODEC: Codec = <() as SavedValue>::CODEC;
    /// Compares two values, as far as their type allows.
    const IS_EQUAL: IsEqual<dyn Any> = |_, _| true;
}

/// Writes a run's value as JSON text, and sets it from that. A `()` has no text.
pub struct Codec {
    /// Fails if JSON cannot bring the value back.
    pub save: fn(&RunContext, IsEqual<dyn Any>) -> serde_json::Result<Option<String>>,
    /// Fails if the text is missing or does not fit.
    pub restore: fn(&mut RunContext, Option<&str>) -> serde_json::Result<()>,
}

/// A value that can be kept.
#[diagnostic::on_unimplemented(
    message = "the value `{Self}` cannot be saved and restored",
    note = "derive `Serialize` and `Deserialize` for what `work` returns"
)]
pub trait SavedValue {
    /// How to save and restore the value.
    const CODEC: Codec;
}

#[diagnostic::do_not_recommend]
impl<V: Serialize + DeserializeOwned + Any + Send + Sync> SavedValue for V {
    const CODEC: Codec = Codec {
        save: |cx, is_equal| {
            let Some(value) = cx.value::<V>().filter(|_| !is_unit::<V>()) else {
                return Ok(None);
            };
            let (text, restored) = round_trip::through_text(value)?;
            round_trip::require(is_equal(value, &restored)).map(|()| Some(text))
        },
        restore: |cx, text| match text {
            _ if is_unit::<V>() => Ok(()),
            Some(text) => serde_json::from_str::<V>(text).map(|value| cx.set_value(value)),
            None => Err(serde_json::Error::missing_field("value")),
        },
    };
}
