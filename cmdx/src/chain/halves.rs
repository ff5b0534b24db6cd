//! Layers that are written as `before` and `after`.

use super::row::run_rest;
use super::traits::{AsyncMiddleware, Middleware};
use crate::{AsyncNext, Flow, Next, RunContext, Status};

/// The `after` of the middleware `M`, with the state from its `before`. A closure holds that state,
/// because an associated type could not name a private one.
pub trait After<M: ?Sized, T> {
    /// Runs it.
    fn run(self, layer: &M, task: &mut T, cx: &mut RunContext, result: Flow<Status>) -> Flow;
}

impl<M: ?Sized, T, F: FnOnce(&M, &mut T, &mut RunContext, Flow<Status>) -> Flow> After<M, T> for F {
    #[inline]
    fn run(self, layer: &M, task: &mut T, cx: &mut RunContext, result: Flow<Status>) -> Flow {
        self(layer, task, cx, result)
    }
}

/// The closure as it is, with its parameters' types inferred.
#[inline]
pub fn after<M, T, F: FnOnce(&M, &mut T, &mut RunContext, Flow<Status>) -> Flow>(closure: F) -> F {
    closure
}

/// Passes the result on.
pub struct NoAfter;

impl<M: ?Sized, T> After<M, T> for NoAfter {
    #[inline]
    fn run(self, _: &M, _: &mut T, _: &mut RunContext, result: Flow<Status>) -> Flow {
        result.map(drop)
    }
}

/// A state that a run can hold across an `.await`.
#[diagnostic::on_unimplemented(
    message = "the state `{Self}` is not `Send`, so an async run cannot hold it until `after`",
    label = "`before` returns it",
    note = "use `Arc` in place of `Rc`, or write a sync `fn call`, which serves only sync tasks"
)]
pub trait State: Send {}

#[diagnostic::do_not_recommend]
impl<S: Send> State for S {}

/// The state that `before` gave, or its halt.
#[inline]
pub fn state<S: State>(before: Flow<S>) -> Flow<impl Kept<State = S>> {
    before.map(Keep)
}

/// A state whose `Send` has been checked once, so that nothing else reports it.
pub trait Kept: Send {
    /// The state's type.
    type State;
    /// The state.
    fn into_state(self) -> Self::State;
}

struct Keep<S>(S);

impl<S: Send> Kept for Keep<S> {
    type State = S;

    #[inline]
    fn into_state(self) -> S {
        self.0
    }
}

/// The halves as a `call`, for a layer that `with:` builds.
#[inline]
pub fn call_halves<T>(
    layer: &impl Middleware<T>,
    task: &mut T,
    cx: &mut RunContext,
    next: impl Next<T>,
) -> Flow {
    let after = layer.before(task, cx)?;
    let result = next.__run(task, cx);
    after.run(layer, task, cx, result)
}

/// [`call_halves`] for an async task.
#[inline]
pub async fn call_halves_async<T: Send>(
    layer: &(impl AsyncMiddleware<T> + Sync),
    task: &mut T,
    cx: &mut RunContext,
    next: impl AsyncNext<T>,
) -> Flow {
    let after = layer.before(task, cx)?;
    let result = run_rest!(next, task, cx);
    after.run(layer, task, cx, result)
}
