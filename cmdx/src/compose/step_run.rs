//! Steps: nested runs that give their value, and whose `rollback` is an undo action.

use std::any::Any;
use std::marker::PhantomData;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use super::concurrent::Branch;
use super::outlives::Outlives;
use crate::context::actions::action::Body;
use crate::context::child_run::{ChildEnd, ChildRun};
use crate::context::rollback::Rollback;
use crate::ending::value::Returned;
use crate::run::rollback::{ContextHolder, PastRun};
use crate::run::task::drive_lent;
use crate::stack::declaration::Declared;
use crate::{AsyncTask, Error, Flow, Outcome, Report, Returns, RunContext, Status, SyncTask, Task};
use futures_util::future::BoxFuture;

/// A task that can be a [step](RunContext::step) with the value `V`: any, as long as one that has a
/// `rollback` is `Send + 'static`.
///
/// ```
/// use cmdx::{Step, prelude::*};
///
/// fn twice<T: SyncTask + Step<u32> + Clone>(cx: &mut RunContext, task: T) -> Flow<u32> {
///     Ok(cx.step(task.clone())? + cx.step(task)?)
/// }
/// ```
pub trait Step<V>: Task + Returns<V> + SealedStep<V> {}

impl<T: Task + Returns<V> + SealedStep<V>, V> Step<V> for T {}

/// The hidden methods of a step. As a separate trait they seal [`Step`], and stay off the rustdoc
/// page of every task.
pub trait SealedStep<V> {
    fn __into_rollback(self, run: PastRun) -> Option<Body>;

    fn __has_value(value: &Returned) -> bool;

    fn __value(value: Returned) -> Flow<V>;
}

impl<T: Task<__Rollback: Outlives<T>>, V: Any + Send + Sync> SealedStep<V> for T {
    fn __into_rollback(self, run: PastRun) -> Option<Body> {
        T::__Rollback::body(self, run)
    }

    #[inline]
    fn __has_value(value: &Returned) -> bool {
        value.get::<V>().is_some()
    }

    #[inline]
    fn __value(value: Returned) -> Flow<V> {
        Ok(value.into_inner()?)
    }
}

/// What [`step`](RunContext::step) and the joins take: a [`Step`], alone or inside [`With`](crate::step::With)
/// and [`Optional`](crate::step::Optional). `V` is the value that it gives.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a step",
    label = "expected a task, or `With(value, task)`, or `Optional(task)`",
    note = "a task needs `#[task]` on its struct and its impl"
)]
pub trait IntoStep<V>: Sized {
    /// The task inside.
    type Task: Step<Self::Returns>;
    /// What the task's `work` returns.
    type Returns;
    /// Whether a skip that leaves no value gives [`Skipped`] rather than an error.
    const MAY_SKIP: bool;

    /// Gives the task, once the values that are meant for it are in its own context.
    fn __into_task(self, cx: &mut RunContext) -> Self::Task;

    fn __give(value: Returned) -> Flow<V>;
}

impl<T: Task + Step<V>, V> IntoStep<V> for T {
    type Task = T;
    type Returns = V;
    const MAY_SKIP: bool = false;

    #[inline]
    fn __into_task(self, _: &mut RunContext) -> T {
        self
    }

    #[inline]
    fn __give(value: Returned) -> Flow<V> {
        T::__value(value)
    }
}

/// Stands for the value of an optional step that was skipped.
pub(super) struct Skipped;

/// How a step ended.
pub struct StepEnd {
    pub(super) value: Flow<Returned>,
    pub(super) report: Report,
}

impl StepEnd {
    /// Adds the step's report to its parent's, and gives its value.
    fn record(self, parent: &mut RunContext) -> Flow<Returned> {
        parent.add_step(self.report);
        self.value.inspect_err(|halt| parent.notice_fatal(halt))
    }
}

/// Holds a step's context, and passes its actions on when it is dropped.
pub(super) trait StepContext: ContextHolder {
    fn end(&mut self, _: ChildEnd) {}
}

impl StepContext for ChildRun<'_> {
    #[inline]
    fn end(&mut self, end: ChildEnd) {
        ChildRun::end(self, end);
    }
}

impl StepContext for Branch {}

/// A step under way.
pub(super) struct StepRun<T: IntoStep<V>, V, S: StepContext> {
    task: Option<T::Task>,
    context: S,
    value: PhantomData<fn() -> V>,
}

impl<T: IntoStep<V>, V, S: StepContext> StepRun<T, V, S> {
    #[inline]
    pub(super) fn new(step: T, mut context: S) -> Self {
        let task = step.__into_task(context.context());
        context.context().begin_step(T::Task::__ROLLS_BACK);
        Self {
            task: Some(task),
            context,
            value: PhantomData,
        }
    }

    #[inline]
    pub(super) fn run(mut self) -> StepEnd
    where
        T::Task: SyncTask,
    {
        let (task, cx) = self.parts();
        let result = task.__drive(cx);
        self.finish(result)
    }

    /// Registers the task's `rollback` as an undo action, unless that has run or is not needed.
    fn register_rollback(&mut self, rolled_back: impl FnOnce() -> Arc<AtomicBool>) {
        let cx = self.context.context();
        if cx.status() == Some(Status::Skipped) {
            cx.disarm_rollback();
        }
        if let Some(task) = self.task.take() {
            cx.supply_rollback(|cx| task.__into_rollback(PastRun::new(cx, rolled_back())));
        }
    }

    fn end_of(outcome: Outcome<()>) -> StepEnd {
        let Outcome { report, value, .. } = outcome;
        let value = match report.status() {
            Status::Failed => Err(report.to_signal().halt()),
            Status::Skipped if T::MAY_SKIP && !value.is_some() => Ok(Returned::new(Skipped)),
            _ if T::Task::__has_value(&value) => Ok(value),
            _ => Err(Error::no_value(report.clone(), "a halt ended it without a value").into()),
        };
        StepEnd { value, report }
    }

    #[inline]
    pub(super) fn parts(&mut self) -> (&mut T::Task, &mut RunContext) {
        let task = self
            .task
            .as_mut()
            .expect("the task is taken only after its run");
        (task, self.context.context())
    }

    pub(super) fn finish(&mut self, result: Result<(), Error>) -> StepEnd {
        let cx = self.context.context();
        let (end, has_failed_rollback) =
            (ChildEnd::of(&result, cx), cx.rollback() == Rollback::Failed);
        self.context.end(end);
        let mut flag = None;

        if T::Task::__ROLLS_BACK {
            self.register_rollback(|| Arc::clone(flag.insert(Arc::default())));
        }
        let cx = self.context.context();
        let mut end = match result {
            Ok(()) => Self::end_of(cx.take_outcome(())),
            Err(error) => end_of_error(error, cx, has_failed_rollback),
        };
        if T::Task::__ROLLS_BACK {
            flag.into_iter()
                .for_each(|flag| end.report.follow_rollback(flag));
            cx.end_actions(end.report.is_ok());
        }
        let after = format_args!("after the step {}", T::Task::DECLARATION.identity.name);
        end.value = end.value.and_then(|value| {
            self.context
                .context()
                .check_injected_failure(after)
                .map(|()| value)
        });
        end
    }
}

impl<T: IntoStep<V>, V, S: StepContext> Drop for StepRun<T, V, S> {
    #[inline]
    fn drop(&mut self) {
        if T::Task::__ROLLS_BACK {
            self.register_rollback(Arc::default);
        }
    }
}

#[cold]
fn end_of_error(error: Error, cx: &RunContext, has_failed_rollback: bool) -> StepEnd {
    // A failed `rollback` must not hide the failure that called for it.
    if let Some(report) = error.report().filter(|_| has_failed_rollback) {
        let value = Err(report.to_signal().halt());
        return StepEnd {
            value,
            report: report.clone(),
        };
    }
    let report = error
        .report()
        .unwrap_or(cx.current_report())
        .failed_with(&error);
    StepEnd {
        value: Err(error
            .late_failure()
            .map(|failure| failure.to_signal().halt())
            .unwrap_or_else(|| error.into())),
        report,
    }
}

/// Refuses a step that would run at this depth, if that is too deep or a test fails it.
#[inline]
pub(super) fn before_step<T: Task>(cx: &RunContext, depth: u16) -> Flow {
    cx.check_depth(depth, T::DECLARATION)?;
    cx.check_injected_failure(format_args!(
        "before the step {}",
        T::DECLARATION.identity.name
    ))
}

impl RunContext {
    /// Runs a sync task as a step of this one, and gives its value.
    ///
    /// [`cmdx::step`](mod@crate::step) has wrappers that give it a value of its own, or let it skip.
    ///
    /// Its report joins [`Report::steps`]. From the moment that its `work` starts, its `rollback`
    /// is an [undo action](Self::on_undo), unless it has already run or the step is skipped. It
    /// then runs bare, with no layers.
    ///
    /// In an open transaction a step writes as part of its parent, since its failure is usually passed on
    /// with `?`. To go on after a task that has used the connection fails, run it with [`run`](Self::run).
    /// After such a step, the commit is refused with an error that says so.
    ///
    /// ```
    /// use cmdx::prelude::*;
    ///
    /// #[task]
    /// struct Reserve;
    ///
    /// #[task]
    /// impl Reserve {
    ///     fn work(&mut self) -> Flow<u32> { Ok(12) }
    ///     fn rollback(&mut self) { println!("released") }
    /// }
    ///
    /// #[task]
    /// struct Book;
    ///
    /// #[task]
    /// impl Book {
    ///     fn work(&mut self, cx: &mut RunContext) -> Flow {
    ///         let seat = cx.step(Reserve)?;
    ///         fail!("seat {seat} is broken")
    ///     }
    /// }
    ///
    /// assert_eq!(format!("{:#}", Book.execute()?), "\
    /// Book failed: seat 12 is broken
    /// ├─ Reserve success (rolled back)
    /// └─ undone: Reserve::rollback");
    /// # Ok::<(), cmdx::Error>(())
    /// ```
    ///
    /// # Errors
    /// The step's failure, passed on as by [`throw!`](crate::throw); the error that it raised; or
    /// [`NoValue`](crate::ErrorKind::NoValue), if a halt ended it without its value.
    pub fn step<T: IntoStep<V, Task: SyncTask>, V>(&mut self, task: T) -> Flow<V> {
        before_step::<T::Task>(self, self.depth() + 1)?;
        self.take_turn_blocking();
        let end = StepRun::new(task, ChildRun::new(self)).run();
        let value = end.record(self);
        if value.is_err() && self.has_actions() {
            self.run_actions_blocking();
        }
        T::__give(value?)
    }

    /// [`step`](Self::step) for an async task. The future is boxed, so a step can run itself.
    /// [`join_async`](Self::join_async) has an example.
    ///
    /// # Errors
    /// As for [`step`](Self::step).
    pub fn step_async<'a, T: IntoStep<V, Task: AsyncTask> + Send + 'a, V>(
        &'a mut self,
        task: T,
    ) -> BoxFuture<'a, Flow<V>> {
        Box::pin(async move {
            before_step::<T::Task>(self, self.depth() + 1)?;
            let end = {
                let _cancel_guard = self.take_turn().await;
                let mut step = StepRun::new(task, ChildRun::new(self));
                let (task, cx) = step.parts();
                let result = drive_lent(task, cx).await;
                step.finish(result)
            };
            let value = end.record(self);
            if value.is_err() && self.has_actions() {
                self.run_actions().await;
            }
            T::__give(value?)
        })
    }
}
