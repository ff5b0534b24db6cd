//! Layers that are written as `before` and `after`.

use std::convert::Infallible;

use super::row::{Opened, Row, run_rest};
use super::traits::{After, AsyncMiddleware, Middleware};
use crate::{AsyncNext, Flow, Next, RunContext, Status};

/// Returns the closure unchanged, so that the compiler infers the types of its parameters.
#[inline]
pub fn after<M, T, F: FnOnce(&M, &mut T, &mut RunContext, Flow<Status>) -> Flow>(closure: F) -> F {
    closure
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

/// Checks that the state which `before` gave is `Send`, and passes a halt on.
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

/// A layer between its halves, around the open row of the layers inside it.
pub(super) struct Between<R, A> {
    /// This field is first, so that a drop ends the inner layers before this one's state.
    pub(super) rest: R,
    after: A,
}

impl<R, A> Between<R, A> {
    /// Runs the first half, which gives the second, and opens the rest. `Err` has the layer's
    /// output, if the layer has already ended.
    #[inline]
    pub(super) fn open<T, Output>(
        task: &mut T,
        cx: &mut RunContext,
        before: impl FnOnce(&mut T, &mut RunContext) -> Result<A, Output>,
        rest: impl FnOnce(&mut T, &mut RunContext) -> Opened<R>,
    ) -> Result<Self, Output>
    where
        A: FnOnce(&mut T, &mut RunContext, Flow<Status>) -> Output,
    {
        let after = before(task, cx)?;
        match rest(task, cx) {
            Ok(rest) => Ok(Self { rest, after }),
            Err(result) => Err(after(task, cx, result)),
        }
    }

    /// Runs the second halves of the rest on the guard's `result`, and then this layer's.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn finish<T, Output>(
        self,
        task: &mut T,
        cx: &mut RunContext,
        result: Flow<Status>,
    ) -> Output
    where
        R: Row<T>,
        A: FnOnce(&mut T, &mut RunContext, Flow<Status>) -> Output,
    {
        let result = self.rest.leave(task, cx, result);
        (self.after)(task, cx, result)
    }
}

/// Runs the halves as a sync `call`. A sync rest has always ended once it has been opened.
#[inline]
pub fn call_halves<T>(
    layer: &impl Middleware<T>,
    task: &mut T,
    cx: &mut RunContext,
    next: impl Next<T>,
) -> Flow {
    let before = |task: &mut T, cx: &mut RunContext| {
        let after = layer.before(task, cx).map_err(Err)?;
        Ok(move |task: &mut T, cx: &mut RunContext, result| after.run(layer, task, cx, result))
    };
    let rest = |task: &mut T, cx: &mut RunContext| Err::<Infallible, _>(next.run(task, cx));
    let Err(flow) = Between::open(task, cx, before, rest);
    flow
}

/// Runs the halves as a `call_async`, for a layer that `with:` builds for each run.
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
