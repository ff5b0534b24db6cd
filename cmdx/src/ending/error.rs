//! What `execute` returns when a run has no outcome.

use std::fmt;
use std::sync::Arc;

use crate::Report;
use crate::ending::cause::Cause;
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
    /// A middleware, a callback or `rollback` returned an error, which is the source.
    Raised,
    /// A layer returned `Ok(())` after an error was raised inside it.
    Swallowed,
    /// The task is registered with `register!(deprecation, error)`.
    Deprecated,
    /// The run failed, and the caller asked for failures as errors.
    Failed,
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
pub struct Error(Arc<Fault>);

#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
struct Fault {
    kind: ErrorKind,
    task: String,
    layer: Option<&'static str>,
    /// Shared by every copy, on the way up through nested tasks too.
    message: Arc<str>,
    source: Option<Cause>,
    report: Option<Report>,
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

    /// The first `E` among this error's sources.
    pub fn downcast_ref<E: std::error::Error + Send + Sync + 'static>(&self) -> Option<&E> {
        self.0.source.as_ref()?.find()
    }

    /// Blames a change, or for `Deprecated` the task.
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
            ErrorKind::Raised | ErrorKind::Failed => "raised",
        };
        let message = match &source {
            Some(source) => format!("{task}: {layer} {what}: {}", &**source),
            None => format!("{task}: {layer} {what}"),
        };
        Self(Arc::new(Fault {
            kind,
            task: task.to_owned(),
            layer: (kind != ErrorKind::Deprecated).then_some(change.subject.name),
            message: message.into(),
            source,
            report: None,
        }))
    }

    pub(crate) fn failed(report: Report) -> Self {
        Self(Arc::new(Fault {
            kind: ErrorKind::Failed,
            task: report.task_name().to_owned(),
            layer: None,
            message: report.to_string().into(),
            source: report.shared_cause().cloned(),
            report: Some(report),
        }))
    }

    pub(crate) fn with_report(mut self, report: Option<Report>) -> Self {
        if report.is_some() {
            Arc::make_mut(&mut self.0).report = report;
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
