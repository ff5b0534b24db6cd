//! Writing out the value of a task whose type is not known.

use std::any::Any;

use serde_core::{Serialize, Serializer};

use super::task::Task;
use crate::ending::value::Returned;
use crate::{RunContext, Status};

/// Lets a layer read the value of any task whose `work` returns something that is `Serialize`.
///
/// ```
/// use cmdx::{SerializeValue, prelude::*};
///
/// #[middleware]
/// fn audit<T: Task + SerializeValue>(task: &mut T, cx: &mut RunContext, next: impl Next<T>) -> Flow {
///     next.run(task, cx)?;
///     let value = T::serialize_value(cx, serde_json::value::Serializer)?;
///     cx.metadata_mut().insert("result".into(), value);
///     Ok(())
/// }
///
/// #[task]
/// struct Answer;
///
/// #[task]
/// impl Answer {
///     register!(middleware, audit);
///     fn work(&mut self) -> Flow<u32> { Ok(42) }
/// }
///
/// assert_eq!(Answer.execute()?.metadata()["result"], 42);
/// # Ok::<(), cmdx::Error>(())
/// ```
pub trait SerializeValue: Task + WritesValue {
    /// Writes the run's [value](RunContext::value), or a null if there is none.
    ///
    /// # Errors
    /// If the serializer or the value refuses.
    fn serialize_value<S: Serializer>(cx: &RunContext, serializer: S) -> Result<S::Ok, S::Error> {
        match cx.status() {
            Some(Status::Failed) => serializer.serialize_none(),
            _ => Self::__write(cx.returned(), serializer),
        }
    }
}

impl<T: Task + WritesValue> SerializeValue for T {}

/// Implemented by `#[task]` on the impl, if what `work` returns allows.
pub trait WritesValue {
    /// Writes the value, if it has the type that `work` returns.
    fn __write<S: Serializer>(value: &Returned, serializer: S) -> Result<S::Ok, S::Error> {
        <()>::write(value, serializer)
    }
}

/// A value that can be written out.
#[diagnostic::on_unimplemented(
    message = "the value `{Self}` is not `Serialize`",
    note = "derive `Serialize` for what `work` returns"
)]
pub trait WrittenValue {
    /// Writes the value if it has this type, and otherwise a null.
    fn write<S: Serializer>(value: &Returned, serializer: S) -> Result<S::Ok, S::Error>;
}

#[diagnostic::do_not_recommend]
impl<V: Serialize + Any> WrittenValue for V {
    fn write<S: Serializer>(value: &Returned, serializer: S) -> Result<S::Ok, S::Error> {
        match value.get::<V>() {
            Some(value) => value.serialize(serializer),
            None => serializer.serialize_none(),
        }
    }
}
