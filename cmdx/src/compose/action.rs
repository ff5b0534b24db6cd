//! `on_undo` and `on_commit`, and the kinds of action.

use std::panic::Location;

use super::nested::{run_borrowed, run_nested};
use crate::actions;
use crate::context::actions::action::{Body, BoxedAction, Name, Perform};
use crate::{AsyncTask, Error, Flow, Halt, Outcome, RunContext, SyncTask};
use futures_util::future::BoxFuture;

/// What [`on_undo`](RunContext::on_undo) and [`on_commit`](RunContext::on_commit) take: a sync or
/// async task, a closure, an async closure or a future, all `Send + 'static`. All but a task give
/// nothing or a `Result`. `Kind` only keeps them apart, and is inferred.
///
/// ```
/// use cmdx::{Action, RunContext};
///
/// fn either_way<Kind>(cx: &mut RunContext, action: impl Action<Kind> + Clone) {
///     cx.on_undo(action.clone());
///     cx.on_commit(action);
/// }
///
/// either_way(&mut RunContext::new(), || println!("unlocked"));
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an action",
    label = "expected a task, a closure with no arguments, or a future",
    note = "an action must be `Send + 'static`, and a closure or a future must give `()` or a `Result`"
)]
pub trait Action<Kind>: Send + 'static {
    #[doc(hidden)]
    fn __box(self, place: &'static Location<'static>) -> BoxedAction;
}

pub struct OfSyncTask;
pub struct OfAsyncTask;
pub struct OfClosure;
pub struct OfFuture;

/// What a closure or a future gives.
pub trait ActionResult {
    fn into_flow(self) -> Flow;
}

impl ActionResult for () {
    fn into_flow(self) -> Flow {
        Ok(())
    }
}

impl<V, E: Into<Halt>> ActionResult for Result<V, E> {
    fn into_flow(self) -> Flow {
        self.map(drop).map_err(Into::into)
    }
}

#[diagnostic::do_not_recommend]
impl<T: SyncTask + Send + 'static> Action<OfSyncTask> for T {
    #[doc(hidden)]
    fn __box(mut self, _: &'static Location<'static>) -> BoxedAction {
        let run = move |cx: &mut RunContext| {
            let result = run_nested::<T, _>(cx, &mut self);
            end_of_task(result, cx)
        };
        BoxedAction::new(
            Name::Task(T::DECLARATION.identity.name),
            Body::Sync(Box::new(run)),
        )
    }
}

#[diagnostic::do_not_recommend]
impl<T: AsyncTask + 'static> Action<OfAsyncTask> for T {
    #[doc(hidden)]
    fn __box(self, _: &'static Location<'static>) -> BoxedAction {
        let body = Body::Async(Box::new(WholeTask(self)));
        BoxedAction::new(Name::Task(T::DECLARATION.identity.name), body)
    }
}

/// What a closure gives: its result, or a future of that. `Kind` keeps the two apart.
pub trait ClosureOutput<Kind>: Sized {
    fn body(closure: impl FnOnce() -> Self + Send + 'static) -> Body;
}

impl<R: ActionResult> ClosureOutput<OfClosure> for R {
    fn body(closure: impl FnOnce() -> Self + Send + 'static) -> Body {
        Body::of_closure(|| closure().into_flow())
    }
}

impl<F: Future<Output: ActionResult> + Send + 'static> ClosureOutput<OfFuture> for F {
    fn body(closure: impl FnOnce() -> Self + Send + 'static) -> Body {
        Body::of_future(async { closure().await.into_flow() })
    }
}

#[diagnostic::do_not_recommend]
impl<F: FnOnce() -> R + Send + 'static, R: ClosureOutput<Kind>, Kind> Action<(OfClosure, Kind)>
    for F
{
    #[doc(hidden)]
    fn __box(self, place: &'static Location<'static>) -> BoxedAction {
        BoxedAction::new(Name::Inline("closure", place), R::body(self))
    }
}

#[diagnostic::do_not_recommend]
impl<F: Future<Output: ActionResult> + Send + 'static> Action<OfFuture> for F {
    #[doc(hidden)]
    fn __box(self, place: &'static Location<'static>) -> BoxedAction {
        let body = Body::of_future(async { self.await.into_flow() });
        BoxedAction::new(Name::Inline("future", place), body)
    }
}

struct WholeTask<T>(T);

impl<T: AsyncTask> Perform for WholeTask<T> {
    fn perform<'a>(&'a mut self, cx: &'a mut RunContext) -> BoxFuture<'a, Flow> {
        Box::pin(async move {
            let result = run_borrowed(cx, &mut self.0).await;
            end_of_task(result, cx)
        })
    }
}

fn end_of_task<T>(result: Result<Outcome<T>, Error>, cx: &mut RunContext) -> Flow {
    let report = result
        .as_ref()
        .map_or_else(Error::report, |outcome| Some(outcome.report()));
    if let Some(unfinished @ [_, ..]) = report.map(|report| report.unfinished()) {
        cx.actions_mut().add_unfinished(unfinished);
    }
    crate::throw!(result?);
    Ok(())
}

impl RunContext {
    /// Registers an [`Action`] that takes back what a transaction cannot, such as a charge.
    ///
    /// Undo actions run, last first, if this attempt is discarded, or if this run or one around it
    /// fails, raises, panics or is dropped. [The rules](crate#undo-and-commit) have the detail.
    ///
    /// ```
    /// use std::sync::mpsc::{Sender, channel};
    /// use cmdx::prelude::*;
    ///
    /// #[task]
    /// struct Book;
    ///
    /// #[task]
    /// impl Book {
    ///     fn work(&mut self, cx: &mut RunContext, log: Sender<&'static str>) -> Flow {
    ///         cx.on_undo(move || log.send("seat released"));
    ///         fail!("the card was declined")
    ///     }
    /// }
    ///
    /// let (log, lines) = channel::<&str>();
    /// assert!(Book.execute_in(RunContext::new().with(log))?.is_failed());
    /// assert_eq!(lines.recv(), Ok("seat released"));
    /// # Ok::<(), cmdx::Error>(())
    /// ```
    #[track_caller]
    pub fn on_undo<Kind>(&mut self, action: impl Action<Kind>) {
        self.register(actions::Kind::Undo, action.__box(Location::caller()));
    }

    /// Registers an [`Action`] that must wait until the whole operation stands, such as a mail.
    ///
    /// Commit actions run in order once the outermost run has succeeded or been skipped, after its
    /// outermost layer and before `execute` returns. [`Unfinished`](crate::Unfinished) has an example.
    #[track_caller]
    pub fn on_commit<Kind>(&mut self, action: impl Action<Kind>) {
        self.register(actions::Kind::Commit, action.__box(Location::caller()));
    }
}
