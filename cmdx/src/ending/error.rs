//! What `execute` returns when a run has no outcome.

use std::fmt;
use std::sync::Arc;

use crate::Report;
use crate::ending::cause::{Cause, SeenBy};
use crate::stack::declaration::{Change, Kind};

/// Why a run ended in an [`Error`](struct@Error).
///
/// ```
/// use cmdx::prelude::*;
///
/// #[task]
/// struct Forgetful;
///
/// #[task]
/// impl Forgetful {
///     register!(middleware, |_task, _cx, _next| Ok(()));
///     fn work(&mut self) {}
/// }
///
/// assert_eq!(Forgetful.execute().unwrap_err().kind(), ErrorKind::MissingYield);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A middleware returned `Ok(())` without running `next`.
    MissingYield,
    /// An `around_execution` callback returned `Ok(())` without running `next`.
    MissingContinuation,
    /// An `around_execution` callback ran `next` twice.
    RepeatedContinuation,
    /// A middleware, a callback or `rollback` returned an error, which is the source. Or a middleware or
    /// a callback failed a run that had already succeeded or been skipped, and the error has that
    /// failure's reason, code, cause and HTTP status.
    Raised,
    /// A layer returned `Ok(())` after an error was raised inside it.
    Swallowed,
    /// The task is registered with `register!(deprecation, error)`.
    Deprecated,
    /// The run failed, and the caller asked for failures as errors.
    Failed,
    /// [`Outcome::into_value`](crate::Outcome::into_value) has no value to give.
    ///
    /// ```
    /// use cmdx::prelude::*;
    ///
    /// #[task]
    /// struct Count;
    ///
    /// #[task]
    /// impl Count {
    ///     fn work(&mut self) -> Flow<u32> { skip!("nothing to count") }
    /// }
    ///
    /// assert_eq!(Count.execute()?.into_value().unwrap_err().kind(), ErrorKind::NoValue);
    /// # Ok::<(), cmdx::Error>(())
    /// ```
    NoValue,
    /// The run would have been nested deeper than [`MAX_DEPTH`](crate::MAX_DEPTH), and did not start.
    TooDeep,
    /// A `Catalog` has no task of that name which it can run.
    UnknownTask,
    /// `Catalog::check` found that the context lacks a dependency.
    MissingDependency,
}

/// A run that broke, as opposed to one that failed. The message names the task and the layer.
///
/// ```
/// use cmdx::prelude::*;
///
/// #[task]
/// struct Publish;
///
/// #[task]
/// impl Publish {
///     register!(on_success, Self::notify);
///     fn work(&mut self) {}
///     fn notify(&self) -> Flow { Err("mail is down")? }
/// }
///
/// let error = Publish.execute().unwrap_err();
/// assert_eq!(error.kind(), ErrorKind::Raised);
/// assert_eq!(error.to_string(), "Publish: on_success callback `notify` raised: mail is down");
/// assert!(error.report().unwrap().is_success());
/// ```
#[derive(Clone, thiserror::Error)]
#[error(transparent)]
pub struct Error(Box<Inner>);

#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
struct Inner {
    kind: ErrorKind,
    task: String,
    layer: Option<&'static str>,
    /// Every clone shares the message, which is how equality tells clones from other errors.
    message: Arc<str>,
    /// Every clone shares this too, so that no layer counts an error twice.
    seen_by: Arc<SeenBy>,
    is_from_callback: bool,
    source: Option<Cause>,
    report: Option<Report>,
    /// The failure that came once the run had succeeded or been skipped, if that is what was raised.
    late_failure: Option<Report>,
}

impl Error {
    /// What happened.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The task in whose run it happened.
    pub fn task_name(&self) -> &str {
        &self.0.task
    }

    /// The middleware, callback or method at fault.
    pub fn layer(&self) -> Option<&str> {
        self.0.layer
    }

    /// What had been settled before the error, so that finished work is never hidden.
    pub fn report(&self) -> Option<&Report> {
        self.0.report.as_ref()
    }

    /// The first `E` among this error's sources, found as by [`Report::downcast_ref`].
    pub fn downcast_ref<E: std::error::Error + Send + Sync + 'static>(&self) -> Option<&E> {
        self.0.source.as_ref()?.find()
    }

    /// Takes out the error that a run was rejected with, failed with or raised, however deep the
    /// task that gave it. [`reject!`](crate::reject) has an example.
    ///
    /// # Errors
    /// This error again, if there is no `E`, if the `E` is only another error's source, or if a
    /// clone of this error or of its report still shares it.
    pub fn downcast<E: std::error::Error + Send + Sync + 'static>(mut self) -> Result<E, Self> {
        let Some(holder) = self.holder_of::<E>().cloned() else {
            return Err(self);
        };
        let inner = &mut *self.0;
        inner.source = None;
        for report in inner.report.iter_mut().chain(&mut inner.late_failure) {
            report.for_each_error(&mut Cause::keep_only_text);
        }
        holder.take().map_err(|holder| {
            let inner = &mut *self.0;
            let failed = inner
                .report
                .as_mut()
                .filter(|_| inner.kind == ErrorKind::Failed);
            if let Some(report) = inner.late_failure.as_mut().or(failed) {
                report.restore_error(holder.clone());
            }
            inner.source = Some(holder);
            self
        })
    }

    fn holder_of<E: std::error::Error + Send + Sync + 'static>(&self) -> Option<&Cause> {
        let source = self.0.source.as_ref()?;
        if source.holds::<E>() {
            return Some(source);
        }
        source.find::<Self>()?.holder_of::<E>()
    }

    /// The [`code`](Report::code) of the run, if it failed.
    pub fn code(&self) -> Option<&str> {
        self.failure()?.code()
    }

    pub(crate) fn shared_source(&self) -> Option<&Cause> {
        self.0.source.as_ref()
    }

    /// See [`Cause::mark`].
    pub(crate) fn mark(&self, mark: usize) -> bool {
        self.0.seen_by.add(mark)
            & self
                .0
                .source
                .as_ref()
                .is_none_or(|source| source.mark(mark))
    }

    /// Whether a plain callback or `rollback` raised it.
    pub(crate) fn is_from_callback(&self) -> bool {
        self.0.is_from_callback
    }

    /// The report, if this error stands for a failed run.
    pub(crate) fn failure(&self) -> Option<&Report> {
        let failed = self.report().filter(|_| self.kind() == ErrorKind::Failed);
        self.late_failure().or(failed)
    }

    pub(crate) fn late_failure(&self) -> Option<&Report> {
        self.0.late_failure.as_ref()
    }

    /// The error for an entry that has failed a run which had already succeeded or been skipped.
    pub(crate) fn late(change: &Change, failure: Report) -> Self {
        let (task, source) = (failure.task_name(), failure.shared_error().cloned());
        let mut error = Self::at(ErrorKind::Raised, task, change, source);
        let reason = failure.reason().unwrap_or("it gave no reason");
        error.0.message = format!(
            "{task}: {} failed the run after its work: {reason}",
            describe(change, task)
        )
        .into();
        error.0.late_failure = Some(failure);
        error
    }

    /// An error that names the entry at fault or, for `Deprecated`, the task.
    pub(crate) fn at(kind: ErrorKind, task: &str, change: &Change, source: Option<Cause>) -> Self {
        let layer = describe(change, task);
        let what = match kind {
            ErrorKind::MissingYield => {
                "did not yield the next_link: call `next.run(task, cx)`, or halt with \
                 `success!`, `skip!` or `fail!`"
            }
            ErrorKind::MissingContinuation => {
                "did not continue: call `next.run(task, cx)`, or halt with `success!`, `skip!` \
                 or `fail!`"
            }
            ErrorKind::RepeatedContinuation => {
                "continued twice; to run the work again, use a middleware or `register!(retry)`"
            }
            ErrorKind::Swallowed => "swallowed an error that it must return or answer with a halt",
            ErrorKind::Deprecated => "forbids running this deprecated task",
            ErrorKind::Raised
            | ErrorKind::Failed
            | ErrorKind::NoValue
            | ErrorKind::TooDeep
            | ErrorKind::UnknownTask
            | ErrorKind::MissingDependency => "raised",
        };
        let message = match &source {
            Some(source) => format!("{task}: {layer} {what}: {}", &**source),
            None => format!("{task}: {layer} {what}"),
        };
        let mut error = Self::new(kind, task, message, source);
        error.0.layer = (kind != ErrorKind::Deprecated).then_some(change.subject.name);
        error.0.is_from_callback = change.kind.is_plain_callback();
        error
    }

    pub(crate) fn new(kind: ErrorKind, task: &str, message: String, source: Option<Cause>) -> Self {
        Self(Box::new(Inner {
            kind,
            task: task.to_owned(),
            layer: None,
            message: message.into(),
            seen_by: Arc::default(),
            is_from_callback: false,
            source,
            report: None,
            late_failure: None,
        }))
    }

    pub(crate) fn failed(report: Report) -> Self {
        let source = report.shared_error().cloned();
        Self::new(
            ErrorKind::Failed,
            report.task_name(),
            report.to_string(),
            source,
        )
        .with_report(Some(report))
    }

    pub(crate) fn no_value(report: Report, why: &str) -> Self {
        let message = format!("{report}; {why}");
        Self::new(ErrorKind::NoValue, report.task_name(), message, None).with_report(Some(report))
    }

    #[cold]
    pub(crate) fn too_deep(task: &str, limit: usize) -> Self {
        let message = format!(
            "{task}: runs are nested more than {limit} deep; does a task run itself without end?"
        );
        Self::new(ErrorKind::TooDeep, task, message, None)
    }

    pub(crate) fn with_report(mut self, report: Option<Report>) -> Self {
        if report.is_some() {
            self.0.report = report;
        }
        self
    }

    /// Whether this is one of the guard's errors, which nothing may swallow.
    pub(crate) fn is_fatal(&self) -> bool {
        matches!(
            self.kind(),
            ErrorKind::MissingYield | ErrorKind::MissingContinuation
        )
    }
}

/// Copies of one error are equal; two errors that only read alike are not.
impl PartialEq for Error {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0.message, &other.0.message)
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Error")
            .field("kind", &self.0.kind)
            .field("message", &self.0.message)
            .field("source", &self.0.source)
            .finish_non_exhaustive()
    }
}

fn describe(change: &Change, task: &str) -> String {
    let name = change.subject.name;
    let mut text = match change.kind {
        Kind::Method => return format!("`{name}`"),
        Kind::Deprecation => "`register!(deprecation, error)`".to_owned(),
        Kind::Middleware => format!("middleware `{name}`"),
        event => format!("{} callback `{name}`", event.name()),
    };
    if let Some(label) = change.label {
        text += &format!(" {:?}", label.name);
    }
    if change.stack != task {
        text += &format!(" (from {})", change.stack);
    }
    text
}
