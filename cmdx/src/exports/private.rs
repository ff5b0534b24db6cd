//! What only generated code may name. None of it is covered by the API promise.

pub use core::any::Any;
pub use core::future::{Future, ready};
pub use core::marker::{PhantomData, Send, Sync};

pub use core::option::Option::{self, None, Some};
pub use core::primitive::{bool, str, u8, u64, usize};
pub use core::result::Result::{self, Err, Ok};
pub use core::{column, concat, format_args, line, module_path, stringify};
pub use std::sync::OnceLock;
pub use std::time::Duration;

pub use futures_util::future::BoxFuture;
pub use serde_core::ser::{SerializeMap, Serializer};
pub use serde_json::Error as JsonError;

pub use crate::chain::async_chain::AsyncLayer;
pub use crate::chain::gate::{Condition, GateSlot, ask};
pub use crate::chain::halves::{Kept, after, call_halves, call_halves_async, state};
pub use crate::chain::handles::Fresh;
pub use crate::chain::instance::*;
pub use crate::chain::row::{Row, run_next};
pub use crate::chain::sync_chain::Layer;
pub use crate::chain::traits::{
    After, AsyncMiddleware, Awaiting, Blocking, Callback, CallbackFn, IsCallback, IsMiddleware,
    Middleware, Reads,
};
pub use crate::context::rollback::arm_rollback;
pub use crate::context::watch::check_audience;
pub use crate::ending::cause::Cause;
pub use crate::ending::flow::signal::{Keys, Literal, Signal, throw};
pub use crate::ending::flow::{IntoFlow, into_flow};
pub use crate::ending::value::Returned;
pub use crate::ending::work_result::WorkResult;
pub use crate::inputs::autoref as field_probe_traits;
pub use crate::inputs::checks::{ABOVE, BELOW, Field, MAX, MIN, Output};
pub use crate::inputs::field_probe::FieldProbe;
pub use crate::inputs::nested::Nested;
pub use crate::inputs::nested_probe::MutProbe;
pub use crate::inputs::path::{Place, Read, SerdeName, SerdeNames, keep_names};
#[cfg(feature = "regex")]
pub use crate::inputs::pattern::Pattern;
#[cfg(feature = "schemars")]
pub use crate::inputs::schema::{Described, Keywords, describe};
pub use crate::inputs::spelling::Spelling;
pub use crate::inputs::transform::{Obstacle, refuse, transform};
pub use crate::run::at_work::{NoRollback, RollbackIf, WithRollback};
pub use crate::run::callbacks::CallbackEntry;
pub use crate::run::dependency::{Dependency, IsContext, IsNeeded, Required};
pub use crate::run::driver::{drive, drive_async};
pub use crate::run::fields::Fields;
pub use crate::run::lifecycle::deliver;
pub use crate::run::method_probe::{Lacks, RollsBack, RollsBackLater, Validates, exists};
pub use crate::run::owner::Driver;
pub use crate::run::policies::Policy;
pub use crate::run::retry::Retry;
pub use crate::run::rollback::{KeepRollback, keep_rollback_if};
pub use crate::run::round_trip::{Equality, IsEqual, NoEquality};
pub use crate::run::serialize_value::{WritesValue, WrittenValue};
pub use crate::run::task_data::{
    Codec, Input, OutputField, Outputs, Saved, SavedValue, Stored, StoredValue, require_whole,
    save_output,
};
pub use crate::run::telemetry::{subscriber_instance, subscriber_type};
pub use crate::stack::declaration::{Change, Declaration, Declared, Kind, Need, Op, Table};
pub use crate::stack::edit::{Append, Apply, At, Edited, Insert, Keep, Permute};
pub use crate::stack::global::{
    Crate, GlobalOf, Locate, NoGlobal, crate_key, fallback, in_crate_root, is_global,
};
pub use crate::stack::identity::{AnyOwner, Identity, Kin, Owner, Placement};
pub use crate::stack::list::{CLOSED, Cons, Entry, Gated, HALVES, Nil, Tables, Ungated, WHOLE};
pub use crate::stack::naming::{EntryKey, Guess, Registers, WrongGuess};
pub use crate::stack::placement::Misplaced;
pub use crate::stack::plan::{Plan, within_limit};
pub use crate::stack::planner::Planner;
pub use crate::stack::{Stack, parent};
pub use crate::support::executor::boxed;
/// An error, as a retry's gate sees it.
pub type DynError = dyn std::error::Error + Send + Sync + 'static;

/// Glob-imported, so that statements work whether or not the user imported the macros.
pub mod statements {
    pub use cmdx_macros::{deregister, register};
}

/// A bound that always holds, in place of one that is dropped.
pub trait Anything {}

impl<T: ?Sized> Anything for T {}

/// Hands a body with a syntax error to the compiler, to report.
#[doc(hidden)]
#[macro_export]
macro_rules! __as_written {
    ($($body:tt)*) => {{ $($body)* }};
}

pub use __as_written as as_written;
