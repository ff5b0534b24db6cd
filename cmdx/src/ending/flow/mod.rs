//! Leaving `work`, a middleware or a callback early.

mod macros;
pub(crate) mod signal;

use std::error::Error as StdError;
use std::fmt;

use crate::Status;
use crate::ending::cause::{Cause, DynError};
use crate::inputs::path::SerdeNames;
use crate::stack::declaration::Change;
use signal::{Answer, Literal, Rejection, Signal};

/// What `work`, middleware and callbacks return. `?` accepts any owned error that converts to
/// `Box<dyn Error + Send + Sync>`.
///
/// ```
/// use cmdx::{Flow, skip};
///
/// fn quantity(text: &str) -> Flow<u32> {
///     if text.is_empty() {
///         skip!("nothing ordered");
///     }
///     Ok(text.parse()?)
/// }
///
/// assert_eq!(quantity("3").unwrap(), 3);
/// assert!(quantity("").is_err());
/// ```
pub type Flow<T = ()> = Result<T, Halt>;

/// An early exit: a halt from [`success!`](crate::success), [`skip!`](crate::skip),
/// [`fail!`](crate::fail) or [`throw!`](crate::throw), or an error from `?`.
///
/// ```
/// use std::num::ParseIntError;
///
/// let halt = cmdx::Halt::from("x".parse::<u8>().unwrap_err());
/// assert!(halt.downcast_ref::<ParseIntError>().is_some());
/// assert_eq!(halt.status(), None);
/// ```
#[derive(Clone)]
pub struct Halt(pub(crate) Repr);

/// A halt takes two words, so that the path with no halt stays cheap, and a literal needs no
/// allocation.
#[derive(Clone)]
pub(crate) enum Repr {
    Literal(&'static Literal),
    Signal(Box<Signal>),
    Raise(Box<Raise>),
}

/// An error on its way out of a run.
#[derive(Clone, Debug)]
pub(crate) struct Raise {
    pub(crate) cause: Cause,
    pub(crate) blame: Blame,
}

#[derive(Clone, Debug)]
pub(crate) enum Blame {
    /// The error has not yet left the function that made it.
    Pending,
    Change(&'static Change),
    /// The run's own rules raised this.
    Rule(crate::Error),
}

impl Raise {
    pub(crate) fn by_rule(error: crate::Error) -> Self {
        Self {
            cause: Cause::new(error.clone()),
            blame: Blame::Rule(error),
        }
    }
}

impl Halt {
    /// A rejection, as [`reject!`](crate::reject) makes, for `.map_err(Halt::rejected)?`.
    ///
    /// ```
    /// let flow = "x".parse::<u8>().map_err(cmdx::Halt::rejected);
    /// assert_eq!(flow.unwrap_err().status(), Some(cmdx::Status::Failed));
    /// ```
    pub fn rejected(error: impl Rejection) -> Self {
        Signal::rejected(error).halt()
    }

    /// The error, if this is one and not a halt.
    pub fn error(&self) -> Option<&(dyn StdError + Send + Sync + 'static)> {
        self.cause().map(|cause| &**cause)
    }

    /// The first `E` in the source chain of the error or the rejection, found as by
    /// [`Report::downcast_ref`](crate::Report::downcast_ref).
    pub fn downcast_ref<E: StdError + Send + Sync + 'static>(&self) -> Option<&E> {
        match &self.0 {
            Repr::Signal(signal) => signal.rejection.as_ref()?.find(),
            _ => self.cause()?.find(),
        }
    }

    /// The status that this halt settles a run with; `None` for an error.
    pub fn status(&self) -> Option<Status> {
        match &self.0 {
            Repr::Literal(literal) => Some(literal.status),
            Repr::Signal(signal) => Some(signal.status),
            Repr::Raise(_) => None,
        }
    }

    pub(crate) fn cause(&self) -> Option<&Cause> {
        match &self.0 {
            Repr::Raise(raise) => Some(&raise.cause),
            _ => None,
        }
    }

    /// What went wrong, if this is an error or a failure.
    pub(crate) fn into_error(self) -> Option<Cause> {
        let signal = match self.into_answer() {
            Ok(answer) if answer.status() == Status::Failed => Signal::from(answer),
            Ok(_) => return None,
            Err(raise) => return Some(raise.cause),
        };
        let reason = || Cause::new(signal.reason.unwrap_or_else(|| "failed".to_owned()));
        Some(signal.cause.or(signal.rejection).unwrap_or_else(reason))
    }

    /// Whether a layer raised this error, and not a plain callback, the task itself or the guard.
    pub(crate) fn is_from_layer(&self) -> bool {
        match &self.0 {
            Repr::Raise(raise) if let Blame::Change(change) = raise.blame => {
                !change.kind.is_plain_callback()
            }
            _ => false,
        }
    }

    /// The failure behind this error, if it is one that came after the run had succeeded.
    pub(crate) fn late_failure(&self) -> Option<&crate::Report> {
        match &self.0 {
            Repr::Raise(raise) if let Blame::Rule(error) = &raise.blame => error.late_failure(),
            _ => None,
        }
    }

    pub(crate) fn code_is(&self, code: &str) -> bool {
        let keys = match &self.0 {
            Repr::Literal(literal) => literal.keys.map(|keys| &**keys),
            Repr::Signal(signal) => Some(&signal.metadata),
            Repr::Raise(_) => None,
        };
        keys.and_then(|keys| keys.get("code"))
            .is_some_and(|own| own == code)
    }

    /// The error, or the cause of a failure.
    pub(crate) fn fault(&self) -> Option<&Cause> {
        match &self.0 {
            Repr::Signal(signal) => signal.cause.as_ref(),
            _ => self.cause(),
        }
    }

    /// Tells the halt's field errors, if it has any, what serde calls the fields.
    #[inline]
    pub(crate) fn with_serde_names(mut self, names: SerdeNames) -> Self {
        if let Repr::Signal(signal) = &mut self.0 {
            signal.errors.know_serde_names(names);
        }
        self
    }

    pub(crate) fn raise(raise: Raise) -> Self {
        Self(Repr::Raise(Box::new(raise)))
    }

    /// The answer that this halt gives, or else the error that it raises.
    pub(crate) fn into_answer(self) -> Result<Answer, Box<Raise>> {
        match self.0 {
            Repr::Literal(literal) => Ok(Answer::Literal(literal)),
            Repr::Signal(signal) => Ok(Answer::Signal(signal)),
            Repr::Raise(raise) => Err(raise),
        }
    }
}

impl<E: Into<Box<DynError>> + 'static> From<E> for Halt {
    #[cold]
    fn from(error: E) -> Self {
        let cause = Cause::new(error);
        // A nested run's rejection stays a rejection when it comes through `?`.
        let nested = cause.find::<crate::Error>().and_then(crate::Error::failure);
        match nested.filter(|report| report.is_rejected()) {
            Some(report) if cause.is::<crate::Error>() => report.to_signal().halt(),
            None if !cause.is::<crate::Errors>() => Self::raise(Raise {
                cause,
                blame: Blame::Pending,
            }),
            _ => Signal::of_rejection(cause).halt(),
        }
    }
}

impl fmt::Display for Halt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.clone().into_answer().map(Signal::from) {
            Err(raise) => fmt::Display::fmt(&*raise.cause, f),
            Ok(signal) => match &signal.reason {
                Some(reason) => write!(f, "{}: {reason}", signal.status),
                None => signal.status.fmt(f),
            },
        }
    }
}

impl fmt::Debug for Halt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.cause() {
            Some(cause) => write!(f, "Halt({cause:?})"),
            None => write!(f, "Halt({self})"),
        }
    }
}

/// What a method or closure may return.
#[diagnostic::on_unimplemented(
    message = "this must return `Flow` or nothing, not `{Self}`",
    label = "expected `Flow` or `()`",
    note = "with `-> Flow`, end in `Ok(())` and use `?` on any error; only `work` can return a value"
)]
pub trait IntoFlow {
    /// Reads nothing as `Ok(())`.
    fn into_flow(self) -> Flow;
}

#[diagnostic::do_not_recommend]
impl IntoFlow for () {
    #[inline]
    fn into_flow(self) -> Flow {
        Ok(())
    }
}

#[diagnostic::do_not_recommend]
impl IntoFlow for Flow {
    #[inline]
    fn into_flow(self) -> Flow {
        self
    }
}

/// [`IntoFlow::into_flow`], with an error that points at the value.
#[inline]
pub fn into_flow(value: impl IntoFlow) -> Flow {
    value.into_flow()
}
