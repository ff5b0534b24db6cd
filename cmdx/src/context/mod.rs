//! The state of one run.

pub(crate) mod actions;
pub(crate) mod attempt;
pub(crate) mod cancel;
pub(crate) mod child_run;
pub(crate) mod cleanup;
pub(crate) mod deadline;
pub(crate) mod end;
pub(crate) mod fork;
pub(crate) mod injection;
pub(crate) mod keys;
pub(crate) mod observers;
pub(crate) mod own_rollback;
pub(crate) mod owned;
pub(crate) mod phases;
pub(crate) mod progress;
pub(crate) mod retry_counts;
pub(crate) mod rollback;
mod scope;
pub(crate) mod stubs;
pub(crate) mod subscribers;
pub(crate) mod times;
pub(crate) mod transactional;

pub(crate) mod undoing;
pub(crate) mod values;
pub(crate) mod watch;

use std::any::Any;
use std::error::Error as StdError;
use std::fmt;

use serde_json::{Map, Value};
use uuid::Uuid;

use crate::actions::ActionId;
use crate::ending::value::Returned;
use crate::support::cold_option::ColdOption;
use crate::{Errors, Outcome, Report};
use phases::RunState;
use undoing::Undoing;

/// One run: its ids, metadata, deadline and typed values, and its result once it is settled.
/// It allocates only when one of those is used.
///
/// ```
/// use cmdx::prelude::*;
///
/// struct Greeting(&'static str);
///
/// #[task]
/// struct Greet;
///
/// #[task]
/// impl Greet {
///     fn work(&mut self, cx: &mut RunContext) -> Flow {
///         let Greeting(word) = *cx.require()?;
///         cx.metadata_mut().insert("said".into(), word.into());
///         Ok(())
///     }
/// }
///
/// let outcome = Greet.execute_in(RunContext::new().with(Greeting("hello")))?;
/// assert_eq!(outcome.metadata()["said"], "hello");
/// # Ok::<(), cmdx::Error>(())
/// ```
pub struct RunContext {
    report: Report,
    state: RunState,
    position: Position,
    next_action: ActionId,
    /// How many times the run has started again.
    restarts: u32,
    value: Returned,
    scope: ColdOption<Box<scope::Scope>, scope::Pooled>,
}

/// A run's place among other runs.
#[derive(Clone, Copy)]
struct Position {
    /// Whether the run has a parent to pass its actions to.
    is_nested: bool,
    /// Whether the run is async, or is nested in an async run.
    is_awaited: bool,
    undoing: Undoing,
    /// How many contexts stand between this one and the caller's.
    depth: u16,
}

impl RunContext {
    /// An empty context, to fill and pass to `execute_in`.
    #[inline]
    pub const fn new() -> Self {
        Self {
            report: Report::blank(),
            state: RunState::NEW,
            position: Position {
                is_nested: false,
                is_awaited: false,

                undoing: Undoing::No,
                depth: 0,
            },
            next_action: ActionId::FIRST,
            restarts: 0,
            value: Returned::NONE,
            scope: ColdOption::new(None),
        }
    }

    /// The task's own name, without its path; empty before a run starts.
    #[inline]
    pub fn task_name(&self) -> &'static str {
        self.report.declaration().identity.name
    }

    /// This run's UUIDv7, made on first use.
    pub fn task_id(&self) -> Uuid {
        self.report.task_id()
    }

    /// The UUIDv7 shared by a root run and all its nested runs, made on first use.
    pub fn chain_id(&self) -> Uuid {
        self.report.chain_id()
    }

    /// The id that ties this run to the request that caused it.
    pub fn correlation_id(&self) -> Option<&str> {
        self.report.correlation_id()
    }

    /// Sets the correlation id, for this run and the runs nested in it from now on.
    pub fn set_correlation_id(&mut self, id: impl Into<String>) {
        self.report.set_correlation_id(id.into());
    }

    /// The metadata so far, with the halt's keys once the run is settled.
    pub fn metadata(&self) -> &Map<String, Value> {
        self.report.metadata()
    }

    /// The metadata that the outcome will carry. A halt's keys win over what is written here.
    pub fn metadata_mut(&mut self) -> &mut Map<String, Value> {
        self.report.metadata_mut()
    }

    /// The invalid inputs or missing outputs, once the run is settled.
    pub fn errors(&self) -> &Errors {
        self.report.errors()
    }

    /// The reason, once the run is settled.
    pub fn reason(&self) -> Option<&str> {
        self.report.reason()
    }

    /// The error behind the result, once the run is settled.
    pub fn cause(&self) -> Option<&(dyn StdError + Send + Sync + 'static)> {
        self.report.cause()
    }

    /// What `work` returned, or a layer set, if that is a `V` and the run has not failed.
    ///
    /// ```
    /// use cmdx::prelude::*;
    ///
    /// #[task]
    /// struct Answer;
    ///
    /// #[task]
    /// impl Answer {
    ///     register!(before_execution, Self::recall);
    ///     fn work(&mut self) -> Flow<u32> { Ok(0) }
    ///
    ///     fn recall(&self, cx: &mut RunContext) -> Flow {
    ///         cx.set_value(42_u32);
    ///         assert_eq!(cx.value(), Some(&42_u32));
    ///         success!()
    ///     }
    /// }
    ///
    /// assert_eq!(Answer.execute()?.into_value()?, 42);
    /// # Ok::<(), cmdx::Error>(())
    /// ```
    pub fn value<V: Any>(&self) -> Option<&V> {
        let has_failed = self.status() == Some(crate::Status::Failed);
        self.value.get().filter(|_| !has_failed)
    }

    /// Sets the run's [`value`](Self::value), for a layer that answers in place of `work`. It
    /// must have the very type that `work` returns.
    #[inline]
    pub fn set_value<V: Any + Send + Sync>(&mut self, value: V) {
        self.keep_value(Returned::new(value));
    }

    #[inline]
    pub(crate) fn keep_value(&mut self, value: Returned) {
        if value.is_some() {
            self.value = value;
        }
    }

    /// How many times `work` has been retried so far.
    pub fn retries(&self) -> u32 {
        self.report.retries()
    }

    /// The whole result, once the run is settled.
    #[inline]
    pub fn report(&self) -> Option<&Report> {
        self.status().map(|_| &self.report)
    }

    /// What had been settled before the error that is now being raised, if anything.
    pub fn unsettled_report(&self) -> Option<&Report> {
        let unwinding = self.scope.as_ref()?.unwinding.as_ref()?;
        unwinding
            .unsettled
            .as_ref()
            .filter(|_| self.status().is_none())
    }

    /// See [`Report::correlate_by_chain`].
    #[inline]
    pub(crate) fn correlate_by_chain(&mut self) -> Option<crate::support::ambient::Id> {
        self.report.correlate_by_chain()
    }

    /// The report as it stands, whether or not the run is settled.
    pub(crate) fn current_report(&self) -> &Report {
        &self.report
    }

    pub(crate) fn returned(&self) -> &Returned {
        &self.value
    }

    pub(crate) fn clear_value(&mut self) {
        self.value = Returned::NONE;
    }

    /// Moves the result out, once the run has ended.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn take_outcome<T>(&mut self, task: T) -> Outcome<T> {
        let (report, value) = (
            std::mem::replace(&mut self.report, Report::blank()),
            self.value.take(),
        );
        Outcome {
            task,
            report,
            value,
        }
    }

    /// Whether the run has a parent to pass its actions to.
    pub(crate) fn is_nested(&self) -> bool {
        self.position.is_nested
    }

    /// Whether the run is async, or is nested in an async run.
    pub(crate) fn is_awaited(&self) -> bool {
        self.position.is_awaited
    }

    pub(crate) fn add_step(&mut self, step: Report) {
        self.report.add_step(step);
    }

    /// How many contexts stand between this one and the caller's.
    pub(crate) fn depth(&self) -> u16 {
        self.position.depth
    }
}

impl Default for RunContext {
    #[inline]
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for RunContext {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RunContext")
            .field("task", &self.task_name())
            .field("status", &self.status())
            .field("metadata", self.metadata())
            .finish_non_exhaustive()
    }
}
