//! The telemetry subscribers of one run, which may have to hear of it once its task is gone.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use futures_util::future::{BoxFuture, Shared};

use super::RunContext;
use super::transactional::CommitOutcome;
use crate::support::clock;

/// The subscribers whose gates were open as the run started.
#[derive(Clone, Copy)]
pub(crate) struct Subscribers {
    /// One bit for each of them, by its place among the task's policies.
    pub(crate) mask: u64,
    pub(crate) started: Instant,
    pub(crate) have_heard_end: bool,
    /// Has them hear of the actions that are left unfinished.
    pub(crate) enlist: fn(u64, &mut RunContext),
    /// Tells them that the run was abandoned, whether it had committed, and how long it took.
    pub(crate) abandoned: fn(u64, &RunContext, Option<bool>, Duration),
}

impl Subscribers {
    pub(crate) fn elapsed(&self) -> Duration {
        clock::now().saturating_duration_since(self.started)
    }

    pub(super) fn emit_abandoned(&self, cx: &RunContext, fate: &Fate) {
        let committed = match fate {
            Fate::Open => Some(false),
            Fate::Committed => Some(true),
            Fate::InFlight(_) | Fate::Unknown => None,
        };
        // A second panic that left a destructor during the first would abort the process.
        let emit = || (self.abandoned)(self.mask, cx, committed, self.elapsed());
        drop(catch_unwind(AssertUnwindSafe(emit)));
    }
}

/// What is known of a run's commit.
#[derive(Default)]
pub(super) enum Fate {
    /// Nothing has been committed.
    #[default]
    Open,
    InFlight(Shared<BoxFuture<'static, CommitOutcome>>),
    Committed,
    Unknown,
}

impl Fate {
    pub(super) fn of(outcome: &CommitOutcome) -> Self {
        match outcome {
            CommitOutcome::Committed => Self::Committed,
            CommitOutcome::Refused(_) => Self::Open,
            CommitOutcome::Unknown(_) => Self::Unknown,
        }
    }
}

impl RunContext {
    #[inline]
    pub(crate) fn subscribers(&self) -> Option<&Subscribers> {
        self.scope.as_ref()?.subscribers.as_ref()
    }

    pub(crate) fn set_subscribers(&mut self, subscribers: Subscribers) {
        self.scope_mut().subscribers = Some(subscribers);
    }

    /// Keeps the fate of the run's commit for its subscribers, and for the layers that hold its keys.
    pub(super) fn note_fate(&mut self, fate: Fate) {
        if self.subscribers().is_some() || self.has_actions() {
            self.scope_mut().fate = fate;
        }
    }

    /// Whether a run that holds a key has committed a transaction of its own, or passed its point of no return.
    pub(crate) fn has_committed(&self) -> bool {
        self.scope
            .as_ref()
            .is_some_and(|scope| matches!(scope.fate, Fate::Committed))
    }

    /// Has the subscribers hear of unfinished actions, if the run has any actions.
    pub(super) fn enlist_subscribers(&mut self) {
        if let Some(&subscribers) = self.subscribers().filter(|_| self.has_actions()) {
            (subscribers.enlist)(subscribers.mask, self);
        }
    }
}
