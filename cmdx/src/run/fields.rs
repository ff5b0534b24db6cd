//! What `#[task]` knows of a struct's fields, and checking them around `work`.

use std::any::Any;

use crate::ending::flow::signal::Signal;
use crate::inputs::path::SerdeNames;
use crate::inputs::transform::Obstacle;
use crate::{Errors, Flow, RunContext, Task};

/// Implemented by `#[task]` on the struct.
#[diagnostic::on_unimplemented(
    message = "the struct `{Self}` is missing its `#[task]` attribute",
    label = "this impl has one, and the struct needs one too",
    note = "write `#[task]` above `struct {Self}`, so that its inputs and outputs are known"
)]
pub trait Fields: Sized {
    /// `Self`, to check that the impl has its attribute too.
    type Impl: HasTaskImpl<Self>;

    /// The fields that serde renames.
    const SERDE_NAMES: SerdeNames = &[];

    /// Applies each `transform`.
    #[inline]
    fn transform(&mut self) {}

    /// Fails to build if there is a `transform` in the task. See [`Obstacle`].
    fn forbid_transform<O: Obstacle>() {}

    /// The name of an input that would not come back from the task's own serialization, if there is one.
    fn left_out(&self) -> Option<&'static str> {
        None
    }

    /// Runs the `#[input]` checks.
    #[inline]
    fn check_inputs(&self, _errors: &mut Errors) {}

    /// Runs the `#[output]` checks.
    #[inline]
    fn check_outputs(&self, _errors: &mut Errors) {}

    /// Sets each `#[output]` to `None`.
    #[inline]
    fn clear_outputs(&mut self) {}
}

/// [`Task`], with a message for the struct's side.
#[diagnostic::on_unimplemented(
    message = "the task `{Self}` has no impl under `#[task]`",
    label = "the struct has the attribute, and its impl needs one too",
    note = "write `#[task]` above `impl {Self} {{ fn work(&mut self, cx: &mut RunContext) -> Flow {{ … }} }}`"
)]
pub trait HasTaskImpl<T> {
    /// The task with its type erased, unless it has a generic parameter and so may borrow.
    fn erase(task: &T) -> Option<&dyn Any>;
}

#[diagnostic::do_not_recommend]
impl<T: Task + Any> HasTaskImpl<T> for T {
    #[inline]
    fn erase(task: &T) -> Option<&dyn Any> {
        Some(task)
    }
}

/// Not checked: a generic struct's impl may have narrower bounds than the struct.
#[diagnostic::do_not_recommend]
impl<T> HasTaskImpl<T> for () {
    #[inline]
    fn erase(_: &T) -> Option<&dyn Any> {
        None
    }
}

/// What a test's stub answers in place of `work`, if the task has one.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(super) fn stubbed<T: Fields>(task: &T, cx: &mut RunContext, is_async: bool) -> Option<Flow> {
    let task = T::Impl::erase(task)?;
    cx.cold_path(is_async, |cx| cx.call_stub(task))
}

#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn inputs<T: Task + Fields>(task: &T) -> Flow {
    let mut errors = Errors::new();
    task.check_inputs(&mut errors);
    task.__validate(&mut errors);
    fail_if_invalid(errors)
}

/// Settles the run with the result of the checks and `work`.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(super) fn settle<T: Fields>(cx: &mut RunContext, flow: Flow, is_async: bool) -> Flow {
    cx.settle_work(with_serde_names::<T>(flow), is_async)
}

/// Tells a halt's field errors what serde calls the task's fields.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn with_serde_names<T: Fields>(flow: Flow) -> Flow {
    match T::SERDE_NAMES {
        [] => flow,
        names => flow.map_err(|halt| halt.with_serde_names(names)),
    }
}

#[inline]
pub(super) fn outputs<T: Fields>(task: &T) -> Flow {
    let mut errors = Errors::new();
    task.check_outputs(&mut errors);
    fail_if_invalid(errors)
}

#[inline]
fn fail_if_invalid(errors: Errors) -> Flow {
    if errors.is_empty() {
        // An empty `Errors` owns nothing, and its drop is a call that is not always inlined.
        std::mem::forget(errors);
        return Ok(());
    }
    Err(Signal::invalid(errors))
}
