//! The state that breakers of one name share.

use std::fmt;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock};
use std::time::{Duration, Instant};

use super::window::Window;
use crate::middleware::internals::Observe;
use crate::middleware::named::one_for_each_name;
use crate::support::log::log;
use crate::support::waiting::lock;

/// Whether a circuit lets runs through. It displays in snake case.
///
/// ```
/// use cmdx::middleware::{CircuitBreaker, CircuitState};
///
/// let stripe = CircuitBreaker::new("stripe");
/// stripe.reset();
/// assert_eq!(stripe.state(), CircuitState::Closed);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum CircuitState {
    /// All runs pass.
    Closed,
    /// None does.
    Open,
    /// The cooldown is over, and one probe may pass.
    HalfOpen,
}

impl fmt::Display for CircuitState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Closed => "closed",
            Self::Open => "open",
            Self::HalfOpen => "half_open",
        })
    }
}

/// When a circuit opens, and for how long.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Rules {
    pub(super) threshold: Option<u32>,
    pub(super) rate: Option<Rate>,
    pub(super) cooldown: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Rate {
    pub(super) share: f64,
    pub(super) window: Duration,
    pub(super) fewest_runs: u32,
}

/// One circuit's state. It is aligned so that no other data shares its cache line, which every core
/// reads.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct Circuit {
    name: String,
    faults_in_a_row: AtomicU32,
    /// Whether `open` is `Some`, readable without its lock.
    is_open: AtomicBool,
    /// How often it has opened or closed. A run counts only while this is what it was at its start.
    generation: AtomicU32,
    open: Mutex<Option<Cooldown>>,
    window: Window,
    pub(super) usual_counter: OnceLock<(Rules, Box<dyn Observe>)>,
}

#[derive(Debug)]
struct Cooldown {
    /// When the circuit last opened.
    since: Instant,
    /// When the next probe may start.
    until: Instant,
    probe: Option<Probe>,
}

/// A probe, known by when it started.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Probe(Instant);

pub(super) enum Admission {
    Closed,
    Probe(Probe),
    Refused(Duration),
}

one_for_each_name!(Circuit);

impl Circuit {
    fn new(name: &str) -> Self {
        Self {
            name: name.to_owned(),
            ..Self::default()
        }
    }

    #[inline]
    pub(super) fn is_closed(&self) -> bool {
        !self.is_open.load(Relaxed)
    }

    #[inline]
    pub(super) fn generation(&self) -> u32 {
        self.generation.load(Relaxed)
    }

    pub(super) fn state(&self) -> CircuitState {
        match &*lock(&self.open) {
            None => CircuitState::Closed,
            Some(open) if open.probe.is_none() && crate::now() < open.until => CircuitState::Open,
            Some(_) => CircuitState::HalfOpen,
        }
    }

    /// A probe that is still out after a whole cooldown makes way for another.
    pub(super) fn admit(&self, rules: &Rules) -> Admission {
        let (mut guard, now) = (lock(&self.open), crate::now());
        match &mut *guard {
            None => Admission::Closed,
            Some(open) if now >= open.until => {
                (open.until, open.probe) = (now + rules.cooldown, Some(Probe(now)));
                drop(guard);
                self.announce(CircuitState::HalfOpen);
                Admission::Probe(Probe(now))
            }
            Some(Cooldown { probe: Some(_), .. }) => Admission::Refused(Duration::ZERO),
            Some(open) => Admission::Refused(open.until - now),
        }
    }

    #[inline]
    pub(super) fn succeed(&self, rules: &Rules, generation: u32) {
        if generation != self.generation() {
            return;
        }
        // Reading first keeps the cache line shared while all is well.
        if self.faults_in_a_row.load(Relaxed) != 0 {
            self.faults_in_a_row.store(0, Relaxed);
        }
        if let Some(rate) = &rules.rate {
            self.window.add(rate.window, false);
        }
    }

    /// A run from before the circuit last opened or closed neither counts nor extends the cooldown.
    pub(super) fn fault(&self, rules: &Rules, generation: u32) {
        if !self.is_closed() || generation != self.generation() {
            return;
        }
        let in_a_row = self.faults_in_a_row.fetch_add(1, Relaxed).saturating_add(1);
        let is_too_often = rules.rate.is_some_and(|rate| {
            self.window.add(rate.window, true);
            let (runs, faults) = self.window.totals(rate.window);
            runs >= rate.fewest_runs.into() && faults as f64 / runs as f64 >= rate.share
        });
        if is_too_often
            || rules
                .threshold
                .is_some_and(|threshold| in_a_row >= threshold)
        {
            self.open_if(rules, |open| open.is_none());
        }
    }

    pub(super) fn probe_failed(&self, probe: Probe, rules: &Rules) {
        self.open_if(rules, |open| {
            open.as_ref().is_some_and(|open| open.probe == Some(probe))
        });
    }

    /// Lets the next run probe.
    pub(super) fn probe_lost(&self, probe: Probe) {
        if let Some(open) = lock(&self.open)
            .as_mut()
            .filter(|open| open.probe == Some(probe))
        {
            (open.until, open.probe) = (probe.0, None);
        }
    }

    fn open_if(&self, rules: &Rules, applies: impl FnOnce(&Option<Cooldown>) -> bool) {
        let mut open = lock(&self.open);
        if applies(&open) {
            let since = crate::now();
            *open = Some(Cooldown {
                since,
                until: since + rules.cooldown,
                probe: None,
            });
            self.generation.fetch_add(1, Relaxed);
            self.is_open.store(true, Relaxed);
            drop(open);
            self.announce(CircuitState::Open);
        }
    }

    /// Closes the circuit, unless it has been opened again since this probe started.
    pub(super) fn probe_succeeded(&self, probe: Probe) {
        self.close_if(|open| open.as_ref().is_some_and(|open| open.since < probe.0));
    }

    pub(super) fn close(&self) {
        self.close_if(|_| true);
    }

    fn close_if(&self, applies: impl FnOnce(&Option<Cooldown>) -> bool) {
        let mut open = lock(&self.open);
        if !applies(&open) {
            return;
        }
        let was_open = open.take().is_some();
        self.generation.fetch_add(1, Relaxed);
        self.faults_in_a_row.store(0, Relaxed);
        self.window.clear();
        self.is_open.store(false, Relaxed);
        drop(open);
        if was_open {
            self.announce(CircuitState::Closed);
        }
    }

    fn announce(&self, state: CircuitState) {
        let name = &self.name;
        match state {
            CircuitState::Open => log!(WARN, "circuit {name:?} is {state}"),
            _ => log!(INFO, "circuit {name:?} is {state}"),
        }
        #[cfg(feature = "metrics")]
        {
            const CHANGES: &str = "cmdx_circuit_changes_total";
            metrics::describe_counter!(
                CHANGES,
                metrics::Unit::Count,
                "Changes of a circuit's state"
            );
            metrics::counter!(CHANGES, "circuit" => name.clone(), "state" => state.to_string())
                .increment(1);
        }
    }
}
