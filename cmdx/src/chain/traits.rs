//! What `#[middleware]` and `#[callback]` implement, and calling closures and paths.

use std::future::ready;

use crate::ending::flow::IntoFlow;
use crate::stack::identity::Identity;
use crate::stack::list::WHOLE;
use crate::{AsyncNext, Flow, Next, RunContext, Status};

/// A type under `#[middleware]`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a middleware",
    label = "registered here",
    note = "put `#[middleware]` on `impl {Self} {{ fn call(&self, task, cx, next) -> Flow }}`"
)]
pub trait IsMiddleware {
    /// Always `Self`. If this trait is missing, the compiler does not check bounds on this type, so
    /// the user sees one error and not several.
    type Itself;
    /// The type's identity, whatever its arguments.
    const IDENTITY: Identity;
    /// That, with its placement. The two are apart so that two types can name each other.
    const PLACED: Identity = Self::IDENTITY;
    /// Whether a chain runs the middleware as one function or as two halves.
    const SHAPE: u8 = WHOLE;
}

/// A type under `#[callback]`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a callback",
    label = "registered here",
    note = "put `#[callback]` on `impl {Self} {{ fn call(&self, task, cx) }}`, or name a method: `Self::name`"
)]
pub trait IsCallback {
    /// See [`IsMiddleware::Itself`].
    type Itself;
    /// The type's identity, whatever its arguments.
    const IDENTITY: Identity;
}

/// A middleware for the sync task `T`.
#[diagnostic::on_unimplemented(
    message = "the middleware `{Self}` cannot wrap the sync task `{T}`",
    label = "`{Self}` has no sync form for this task",
    note = "if `{Self}` is async, mark it `#[middleware(also_sync)]`, give it a sync `fn call`, or make `work` an `async fn`",
    note = "to leave it out: `deregister!(middleware, {Self});`"
)]
pub trait Middleware<T> {
    /// Runs the code.
    fn call(&self, task: &mut T, cx: &mut RunContext, next: impl Next<T>) -> Flow;

    /// Runs the first half, for a middleware that is written in halves.
    fn before<'s>(
        &'s self,
        _task: &mut T,
        _cx: &mut RunContext,
    ) -> Flow<impl After<Self, T> + use<'s, Self, T>> {
        Ok(NoAfter)
    }
}

/// A middleware for the async task `T`.
#[diagnostic::on_unimplemented(
    message = "the middleware `{Self}` cannot wrap the async task `{T}`",
    label = "`{Self}` has no async form for this task",
    note = "if `{Self}` is sync, write it as an `async fn` with `next: impl AsyncNext<T>`; `#[middleware(also_sync)]` then keeps it working for sync tasks",
    note = "to leave it out: `deregister!(middleware, {Self});`"
)]
pub trait AsyncMiddleware<T: Send> {
    /// Runs the code.
    fn call(
        &self,
        task: &mut T,
        cx: &mut RunContext,
        next: impl AsyncNext<T>,
    ) -> impl Future<Output = Flow> + Send;

    /// See [`Middleware::before`].
    fn before<'s>(
        &'s self,
        _task: &mut T,
        _cx: &mut RunContext,
    ) -> Flow<impl After<Self, T> + Send + use<'s, Self, T>> {
        Ok(NoAfter)
    }
}

/// The `after` of the middleware `M`, with the state from its `before`. A closure holds that state,
/// because an associated type could not name a private one.
pub trait After<M: ?Sized, T> {
    /// Runs the code.
    fn run(self, layer: &M, task: &mut T, cx: &mut RunContext, result: Flow<Status>) -> Flow;
}

impl<M: ?Sized, T, F: FnOnce(&M, &mut T, &mut RunContext, Flow<Status>) -> Flow> After<M, T> for F {
    #[inline]
    fn run(self, layer: &M, task: &mut T, cx: &mut RunContext, result: Flow<Status>) -> Flow {
        self(layer, task, cx, result)
    }
}

/// The second half of a middleware that has none. It passes the result on.
pub struct NoAfter;

impl<M: ?Sized, T> After<M, T> for NoAfter {
    #[inline]
    fn run(self, _: &M, _: &mut T, _: &mut RunContext, result: Flow<Status>) -> Flow {
        result.map(drop)
    }
}

/// Marks code for a sync task.
pub struct Blocking;

/// Marks code for an async task.
pub struct Awaiting;

/// A callback for the task `T`, which `Asyncness` marks as sync or async. An impl overrides `start`
/// if `AWAITS` is true, and `call` if not.
#[diagnostic::on_unimplemented(
    message = "the callback `{Self}` cannot run in the task `{T}`",
    label = "`{Self}` has no form for this task",
    note = "an async callback needs a task whose `work` is an `async fn`"
)]
pub trait Callback<T, Asyncness> {
    /// Whether the callback is async.
    const AWAITS: bool = false;

    /// Runs a sync callback.
    fn call(&self, _task: &mut T, _cx: &mut RunContext) -> Flow {
        Ok(())
    }

    /// Starts an async callback.
    fn start(&self, _task: &mut T, _cx: &mut RunContext) -> impl Future<Output: IntoFlow> + Send {
        ready(())
    }
}

/// A function of the task, and perhaps of one more argument. `Arity` keeps the impls apart.
#[diagnostic::on_unimplemented(
    message = "this function does not take the arguments that it is given here",
    label = "expected a function of `&{T}`, or of `&{T}` and `&{Extra}`",
    note = "as a method: `fn name(&self)` or `fn name(&self, extra: &{Extra})`"
)]
pub trait Reads<T, Extra: ?Sized, Arity> {
    /// What the function returns.
    type Output;
    /// Calls the function.
    fn read(self, task: &T, extra: &Extra) -> Self::Output;
}

#[diagnostic::do_not_recommend]
impl<T, X: ?Sized, R, F: FnOnce(&T) -> R> Reads<T, X, [R; 1]> for F {
    type Output = R;

    #[inline]
    fn read(self, task: &T, _: &X) -> R {
        self(task)
    }
}

#[diagnostic::do_not_recommend]
impl<T, X: ?Sized, R, F: FnOnce(&T, &X) -> R> Reads<T, X, [R; 2]> for F {
    type Output = R;

    #[inline]
    fn read(self, task: &T, extra: &X) -> R {
        self(task, extra)
    }
}

/// A sync callback method that the macro cannot see, since it is in another impl.
#[diagnostic::on_unimplemented(
    message = "this function cannot be a callback of `{T}`",
    label = "expected a function of the task, and perhaps of `cx: &mut RunContext`",
    note = "it must return `Flow` or nothing; an async callback must be in the annotated impl, or under `#[callback]`"
)]
pub trait CallbackFn<T, Arguments> {
    /// Calls the function.
    fn invoke(self, task: &mut T, cx: &mut RunContext) -> Flow;
}

macro_rules! callback_fns {
    ($task:ident $cx:ident: $($shape:literal ($($argument:ident: $ty:ty),*))*) => {$(
        #[diagnostic::do_not_recommend]
        impl<T, R: IntoFlow, F: FnOnce($($ty),*) -> R> CallbackFn<T, [R; $shape]> for F {
            #[inline]
            #[allow(unused_variables)]
            fn invoke(self, $task: &mut T, $cx: &mut RunContext) -> Flow {
                self($($argument),*).into_flow()
            }
        }
    )*};
}

callback_fns! { task cx:
    0 (task: &T)
    1 (task: &mut T)
    2 (task: &T, cx: &RunContext)
    3 (task: &T, cx: &mut RunContext)
    4 (task: &mut T, cx: &RunContext)
    5 (task: &mut T, cx: &mut RunContext)
}
