//! A task's inputs and outputs, for caches.

use serde_core::de::DeserializeOwned;
use serde_core::ser::SerializeMap;
use serde_core::{Serialize, Serializer};
use serde_json::{Map, Value};

use super::{Fields, Task};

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
    /// Writes the inputs as a map from field name to value.
    ///
    /// # Errors
    /// If the serializer or an input refuses.
    fn serialize_inputs<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(Some(Self::INPUTS))?;
        self.__inputs(&mut map)?;
        map.end()
    }

    /// The outputs by field name. One that is `None` is left out.
    ///
    /// # Errors
    /// If JSON cannot hold an output.
    fn save_outputs(&self) -> Result<Map<String, Value>, serde_json::Error> {
        let mut saved = Map::new();
        self.__save(&mut saved)?;
        Ok(saved)
    }

    /// Sets every output from what [`save_outputs`](Self::save_outputs) gave.
    ///
    /// # Errors
    /// If a value does not fit its field. Then no output is changed.
    fn restore_outputs(&mut self, mut saved: Map<String, Value>) -> Result<(), serde_json::Error> {
        self.__restore(&mut saved)
    }

    /// The names of the `#[output]` fields.
    fn output_names() -> &'static [&'static str] {
        Self::OUTPUTS
    }
}

impl<T: Task + Stored> TaskData for T {}

/// Implemented by `#[task]` on the struct, if its fields allow.
pub trait Stored: Fields {
    /// How many inputs there are.
    const INPUTS: usize;
    /// The outputs' names.
    const OUTPUTS: &'static [&'static str] = &[];

    /// Writes each input.
    fn __inputs<M: SerializeMap>(&self, _map: &mut M) -> Result<(), M::Error> {
        Ok(())
    }

    /// Writes each output.
    fn __save(&self, _saved: &mut Map<String, Value>) -> serde_json::Result<()> {
        Ok(())
    }

    /// Reads each output, and then sets them all.
    fn __restore(&mut self, _saved: &mut Map<String, Value>) -> serde_json::Result<()> {
        Ok(())
    }
}

/// Field `N` as an input. The number keeps bounds that differ only in lifetimes apart.
#[diagnostic::on_unimplemented(
    message = "an input of type `{Self}` is not `Serialize`, so it cannot be part of a cache key",
    note = "derive `Serialize` for it, or leave the field out with `#[input(skip)]`"
)]
pub trait Input<const N: usize> {
    /// Writes it.
    fn put<M: SerializeMap>(&self, name: &str, map: &mut M) -> Result<(), M::Error>;
}

#[diagnostic::do_not_recommend]
impl<V: Serialize, const N: usize> Input<N> for V {
    fn put<M: SerializeMap>(&self, name: &str, map: &mut M) -> Result<(), M::Error> {
        map.serialize_entry(name, self)
    }
}

/// Field `N` as an output.
#[diagnostic::on_unimplemented(
    message = "an output of type `{Self}` cannot be saved and restored",
    note = "derive `Serialize` and `Deserialize` for what it holds"
)]
pub trait Saved<const N: usize>: Sized {
    /// Writes it, if it is set.
    fn save(&self, name: &str, saved: &mut Map<String, Value>) -> serde_json::Result<()>;

    /// Reads it.
    fn load(name: &str, saved: &mut Map<String, Value>) -> serde_json::Result<Self>;
}

#[diagnostic::do_not_recommend]
impl<V: Serialize + DeserializeOwned, const N: usize> Saved<N> for Option<V> {
    fn save(&self, name: &str, saved: &mut Map<String, Value>) -> serde_json::Result<()> {
        if let Some(value) = self {
            saved.insert(name.to_owned(), serde_json::to_value(value)?);
        }
        Ok(())
    }

    fn load(name: &str, saved: &mut Map<String, Value>) -> serde_json::Result<Self> {
        saved.remove(name).map(serde_json::from_value).transpose()
    }
}
