//! The one reading of how a run ended, which queues, metrics and HTTP responses all share.

use std::time::Duration;

use crate::{Error, ErrorKind, Report, TimedOut};

/// The code with which each limit turns a run away, and its HTTP status.
const LIMITS: [(&str, u16); 5] = [
    ("rate_limited", 429),
    ("circuit_open", 503),
    ("overloaded", 503),
    ("locked", 409),
    ("idempotency_in_progress", 409),
];

/// How long to wait after a limit that names no time.
const USUAL_WAIT: Duration = Duration::from_millis(400);

/// What to do about an [`Error`](struct@Error), from [`Error::verdict`].
///
/// ```
/// use cmdx::{Verdict, prelude::*};
///
/// #[task]
/// struct Fetch;
///
/// #[task]
/// impl Fetch {
///     fn work(&mut self) -> Flow { Err("connection refused")? }
/// }
///
/// let error = Fetch.execute_strict().unwrap_err();
/// assert_eq!((error.verdict(), error.http_status()), (Verdict::Fault, 500));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Verdict {
    /// A limit turned the run away before its own `work` began. Wait for
    /// [`retry_after`](Error::retry_after), and count no attempt.
    Throttled,
    /// Another attempt may do better. The run timed out, raised an error, met a limit after its `work`
    /// began, or failed with a cause or a `retry_after`.
    Fault,
    /// Give up. The run was rejected, had invalid input, failed with no cause, broke a rule, or left an
    /// undo [unfinished](Report::unfinished), so that another attempt could repeat its effect.
    Final,
}

/// Why a run gave no value.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Class {
    Skipped,
    Invalid,
    /// Its idempotency key has been used with other inputs.
    KeyReused,
    Rejected,
    /// It failed with neither a cause nor a code that cmdx knows.
    Refused,
    /// A limit with this code and this HTTP status turned it away.
    Limited(&'static str, u16),
    TimedOut,
    Fault,
    /// The program is wrong: an output is missing, or a rule was broken.
    Broken,
}

impl Class {
    /// The class of a run that failed or was skipped.
    pub(crate) fn of_report(report: &Report) -> Self {
        let report = innermost(report);
        let limit = LIMITS.iter().find(|(code, _)| report.code() == Some(code));
        match (report.code(), limit) {
            _ if report.is_skipped() => Self::Skipped,
            _ if report.errors().are_about_input() => Self::Invalid,
            (Some("idempotency_mismatch"), _) => Self::KeyReused,
            _ if report.is_rejected() => Self::Rejected,
            // A cause shows that the limit is another service's, which is not the client's doing.
            (_, Some(&(code, 400..500))) if report.cause().is_some() => Self::Limited(code, 500),
            (_, Some(&(code, status))) => Self::Limited(code, status),
            (Some("timeout"), _) => Self::TimedOut,
            _ if report.downcast_ref::<TimedOut>().is_some() => Self::TimedOut,
            _ if report.cause().is_some() => Self::Fault,
            _ if report.errors().is_empty() => Self::Refused,
            _ => Self::Broken,
        }
    }

    pub(crate) fn of_error(error: &Error) -> Self {
        match answer_of(error) {
            Some(report) => Self::of_report(report),
            None if error.downcast_ref::<TimedOut>().is_some() => Self::TimedOut,
            None if error.kind() == ErrorKind::Raised => Self::Fault,
            None => Self::Broken,
        }
    }

    /// One of a fixed set of words, for logs and metrics.
    pub(crate) fn label(self) -> &'static str {
        match self {
            Self::Invalid => "invalid",
            Self::Skipped | Self::KeyReused | Self::Rejected | Self::Refused => "rejected",
            Self::Limited(code, _) => code,
            Self::TimedOut => "timeout",
            Self::Fault | Self::Broken => "fault",
        }
    }

    fn http_status(self) -> u16 {
        match self {
            Self::Invalid => 422,
            Self::Skipped | Self::KeyReused => 409,
            Self::Rejected | Self::Refused => 400,
            Self::Limited(_, status) => status,
            Self::TimedOut => 504,
            Self::Fault | Self::Broken => 500,
        }
    }
}

/// The report of the failure, or of the skip with no value, that the error stands for.
pub(super) fn answer_of(error: &Error) -> Option<&Report> {
    let is_skip = |report: &&Report| error.kind() == ErrorKind::NoValue && report.is_skipped();
    error
        .failure()
        .or(error.report().filter(is_skip))
        .map(innermost)
}

/// A failure that came through `strict()?` or `into_value()?` says no more than the nested run's own.
fn innermost(report: &Report) -> &Report {
    let nested = report.cause().and_then(|cause| cause.downcast_ref());
    nested.and_then(answer_of).unwrap_or(report)
}

impl Error {
    /// Whether to wait, to try again or to give up. [`Verdict`] has an example.
    pub fn verdict(&self) -> Verdict {
        let unfinished = self.report().map_or(&[][..], Report::unfinished);
        match Class::of_error(self) {
            _ if unfinished.iter().any(|action| action.is_lost_undo()) => Verdict::Final,
            Class::Limited(..) if self.report().is_some_and(Report::failed_before_work) => {
                Verdict::Throttled
            }
            Class::Limited(..) | Class::TimedOut | Class::Fault => Verdict::Fault,
            Class::Refused if self.named_wait().is_some() => Verdict::Fault,
            _ => Verdict::Final,
        }
    }

    /// How long to wait before the next try: the failure's `retry_after`, which is a number of seconds.
    /// A [throttled](Verdict::Throttled) run always has a wait, of 400 ms if its limit names none.
    pub fn retry_after(&self) -> Option<Duration> {
        match self.verdict() {
            Verdict::Throttled => self
                .named_wait()
                .filter(|wait| !wait.is_zero())
                .or(Some(USUAL_WAIT)),
            _ => self.named_wait(),
        }
    }

    /// A time in the past counts as zero.
    fn named_wait(&self) -> Option<Duration> {
        let seconds = answer_of(self)?.metadata().get("retry_after")?.as_f64()?;
        Some(Duration::try_from_secs_f64(seconds.max(0.0)).unwrap_or(Duration::MAX))
    }

    /// The status to answer an HTTP request with, in any framework.
    ///
    /// | End | Status |
    /// |---|---|
    /// | invalid input | 422 |
    /// | any other rejection, or a `fail!` with no cause | 400 |
    /// | a skip with no value, `idempotency_mismatch`, `idempotency_in_progress` or `locked` | 409 |
    /// | `rate_limited` | 429 |
    /// | any of those with an `http_status` from 400 to 499 | that status |
    /// | `circuit_open` or `overloaded` | 503 |
    /// | timed out | 504 |
    /// | a fault, a missing output or a broken rule | 500 |
    pub fn http_status(&self) -> u16 {
        let chosen =
            answer_of(self).and_then(|report| report.metadata().get("http_status")?.as_u64());
        match (Class::of_error(self).http_status(), chosen) {
            (400..500, Some(chosen @ 400..500)) => chosen as u16,
            (status, _) => status,
        }
    }
}
