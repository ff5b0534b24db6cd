//! The deadlines and grace periods that bind a run.

use std::time::{Duration, Instant};

use crate::TimedOut;
use crate::support::clock;

/// How long an async action is waited for, under a `Timeout` with no grace.
pub(super) const MAX_WAIT: Duration = Duration::from_secs(5 * 60);

/// A moment by which something must end, with the time that it was given from its start.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Deadline {
    at: Instant,
    limit: Duration,
}

impl Deadline {
    #[inline]
    pub(super) fn after(limit: Duration) -> Self {
        let at = clock::later(clock::now(), limit);
        Self { at, limit }
    }

    pub(super) fn at(self) -> Instant {
        self.at
    }

    #[inline]
    pub(super) fn has_passed(self) -> bool {
        clock::now() >= self.at
    }

    pub(super) fn error(self) -> TimedOut {
        TimedOut(self.limit)
    }

    /// This deadline, unless `other` is no later.
    #[inline]
    pub(super) fn or_earlier(self, other: Option<Self>) -> Self {
        other.filter(|other| other.at <= self.at).unwrap_or(self)
    }
}

/// The times that bind a run.
#[derive(Clone, Copy, Default)]
pub(crate) struct Limits {
    deadline: Option<Deadline>,
    /// The end of the grace period, at which clean-up is cut short.
    cutoff: Option<Deadline>,
}

impl Limits {
    /// Adds a deadline, and gives the one that then holds.
    #[inline]
    fn tighten(&mut self, new: Deadline) -> Deadline {
        *self.deadline.insert(new.or_earlier(self.deadline))
    }
}

/// All that a run knows about time.
#[derive(Clone, Copy, Default)]
pub(crate) struct Times {
    limits: Limits,
    /// The cutoff for actions. This and the next two fields outlive the `Timeout` that set them.
    action_cutoff: Option<Deadline>,
    /// How long an async action is waited for.
    max_wait: Option<Duration>,
    last_deadline: Option<Deadline>,
    /// The earliest deadline that `set_deadline` has set since the last attempt at `work` began. It
    /// outlives that attempt's own limit.
    set_in_attempt: Option<Deadline>,
    /// The deadline that came from the parent run.
    inherited_deadline: Option<Instant>,
}

impl Times {
    /// The times of a run that has never had a limit.
    pub(super) const NONE: Self = Self {
        limits: Limits {
            deadline: None,
            cutoff: None,
        },
        action_cutoff: None,
        max_wait: None,
        last_deadline: None,
        set_in_attempt: None,
        inherited_deadline: None,
    };

    /// No limits but this one on each action, for a context that nobody waits for.
    pub(super) fn unattended(&self) -> Self {
        Self {
            max_wait: self.max_wait,
            ..Self::NONE
        }
    }

    /// The times of a nested run. It shares a deadline that `is_live`, and one that starts during
    /// clean-up has the cutoff as its deadline.
    pub(super) fn of_child(&self, is_live: bool, has_parent: bool) -> Self {
        let mut times = Self {
            limits: self.limits,
            ..self.unattended()
        };
        if !is_live {
            times.limits.deadline = self.limits.cutoff;
        } else if has_parent {
            times.inherited_deadline = self.limits.deadline.map(Deadline::at);
        }
        times
    }

    /// The deadline, whether or not the run is settled.
    #[inline]
    pub(crate) fn deadline(&self) -> Option<Deadline> {
        self.limits.deadline
    }

    /// The error for the deadline if that has passed, whether or not the run is settled.
    #[inline]
    pub(crate) fn passed_deadline(&self) -> Option<TimedOut> {
        self.deadline()
            .filter(|deadline| deadline.has_passed())
            .map(Deadline::error)
    }

    /// Whether the deadline that the run shares with its parent has passed.
    pub(super) fn is_parent_late(&self) -> bool {
        self.inherited_deadline.is_some_and(|at| clock::now() >= at)
    }

    /// The end of the grace period.
    #[inline]
    pub(super) fn cutoff(&self) -> Option<Deadline> {
        self.limits.cutoff
    }

    /// The time after which the run waits for no action.
    pub(super) fn action_cutoff(&self) -> Option<Deadline> {
        let current = self.limits.cutoff;
        self.action_cutoff
            .map(|own| own.or_earlier(current))
            .or(current)
    }

    /// How long the run waits for each async action, if it is or was under a `Timeout`.
    pub(super) fn max_wait(&self) -> Option<Duration> {
        self.max_wait
    }

    /// The end of a wait of this length that starts now, or the deadline if that comes first.
    pub(crate) fn end_of_wait(&self, wait: Duration) -> Instant {
        Deadline::after(wait).or_earlier(self.deadline()).at
    }

    /// Sets a deadline that lasts until the run ends, unless there is an earlier one.
    pub(super) fn set_deadline(&mut self, at: Instant) {
        let millis = clock::until(at).as_secs_f64() * 1e3;
        let deadline = Deadline {
            at,
            limit: Duration::from_millis(millis.round() as u64),
        };
        self.limits.tighten(deadline);
        self.set_in_attempt = Some(deadline.or_earlier(self.set_in_attempt));
    }

    /// Adds a deadline `limit` from now, with a cutoff that comes `grace` after it. It gives the
    /// limits to [`restore`](Self::restore).
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn limit(&mut self, limit: Duration, grace: Option<Duration>) -> Limits {
        let outer = self.limits;
        let deadline = self.limits.tighten(Deadline::after(limit));
        if let Some(grace) = grace {
            let cutoff = Deadline {
                at: clock::later(deadline.at, grace),
                limit: deadline.limit.saturating_add(grace),
            };
            self.limits.cutoff = Some(cutoff.or_earlier(outer.cutoff));
            self.action_cutoff = self.limits.cutoff;
        }
        outer
    }

    /// [`limit`](Self::limit), for one attempt at `work`.
    pub(super) fn limit_attempt(&mut self, limit: Duration) -> Limits {
        self.set_in_attempt = None;
        self.limit(limit, None)
    }

    /// The limits that follow an attempt: those from before it, with any deadline that `work` set.
    pub(super) fn after_attempt(&self, mut outer: Limits) -> Limits {
        self.set_in_attempt.map(|deadline| outer.tighten(deadline));
        outer
    }

    /// Makes the present limit a `Timeout`'s: from now on, a hung action holds the run up only for the
    /// `grace`, or for [`MAX_WAIT`] if there is none.
    #[inline]
    pub(super) fn bound_actions(&mut self, grace: Option<Duration>) {
        let max_wait = grace.unwrap_or(MAX_WAIT);
        self.max_wait = Some(self.max_wait.map_or(max_wait, |outer| outer.min(max_wait)));
        self.last_deadline = self.limits.deadline;
    }

    /// Puts the deadline of a `Timeout` that the run has already left back in force, and gives the
    /// limits to [`restore`](Self::restore).
    pub(super) fn resume_last_deadline(&mut self) -> Limits {
        let outer = self.limits;
        self.last_deadline
            .map(|deadline| self.limits.tighten(deadline));
        outer
    }

    #[inline]
    pub(super) fn restore(&mut self, limits: Limits) {
        self.limits = limits;
    }
}
