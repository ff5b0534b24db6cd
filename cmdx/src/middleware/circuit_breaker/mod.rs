//! [`CircuitBreaker`]. The breaker crates lock on every call or admit many probes, so it is our own.

mod circuit;
mod window;

use std::any::type_name;
use std::fmt;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::InvalidSetting;
use super::setting::{require, require_period};
use crate::middleware::internals::{BypassedTransaction, Cause, DynError};
use crate::middleware::internals::{Observe, Observer};
use crate::prelude::*;
use crate::support::clock::whole_seconds;
use crate::{Error, MissingValue};
pub use circuit::CircuitState;
use circuit::{Admission, Circuit, Probe, Rate, Rules};

/// Fails fast while a dependency is down, with `code: "circuit_open"` and `retry_after` seconds.
///
/// After 5 faults in a row the circuit opens. After 30 seconds it lets one run through as a probe:
/// a success closes it, and a fault opens it again. An [undo](RunContext::is_undoing) passes an
/// open circuit too, and is no probe.
///
/// A fault is a failure with a cause, a timeout, or an error that a layer inside raised. It counts
/// once, however many nested runs it passes through, and before `rollback` starts. These say
/// nothing either way: a skip, a rejection, invalid input, a failure with no cause, a callback's
/// error, a missing typed value, a panic, a dropped future, and a run that came too late to start.
/// Nor does a run that was let in before the circuit last opened or closed.
/// After such a probe, or one that is still out after a whole cooldown, the next run probes.
///
/// The process keeps one state for each name, by default the task's full type name, for as long as
/// it lives. A closed circuit takes no lock. Each change of state is logged and, with the `metrics`
/// feature, counted in `cmdx_circuit_changes_total` by `circuit` and `state`.
///
/// ```
/// use cmdx::middleware::CircuitBreaker;
/// use cmdx::prelude::*;
///
/// #[task]
/// struct Call;
///
/// #[task]
/// impl Call {
///     register!(middleware, CircuitBreaker::new("stripe").threshold(1));
///     fn work(&mut self) -> Flow { Err("connection refused")? }
/// }
///
/// assert_eq!(Call.execute()?.reason(), Some("connection refused"));
/// assert_eq!(Call.execute()?.metadata()["code"], "circuit_open");
/// # Ok::<(), cmdx::Error>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct CircuitBreaker {
    name: Option<String>,
    named: OnceLock<&'static Circuit>,
    rules: Rules,
    has_own_threshold: bool,
    filter: Option<Filter>,
}

type Filter = Arc<dyn Fn(&DynError) -> bool + Send + Sync>;

impl Default for CircuitBreaker {
    fn default() -> Self {
        Self {
            name: None,
            named: OnceLock::new(),
            rules: Rules {
                threshold: Some(5),
                rate: None,
                cooldown: Duration::from_secs(30),
            },
            has_own_threshold: false,
            filter: None,
        }
    }
}

#[middleware]
impl CircuitBreaker {
    /// Shares its state with every other breaker of this name.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: Some(name.into()),
            ..Self::default()
        }
    }

    /// Shares its state with the task's breaker that has no name, to [read](Self::state) that.
    ///
    /// ```
    /// use cmdx::middleware::{CircuitBreaker, CircuitState};
    ///
    /// fn is_up<T: cmdx::Task>() -> bool {
    ///     CircuitBreaker::of::<T>().state() == CircuitState::Closed
    /// }
    /// ```
    pub fn of<T: Task>() -> Self {
        Self::new(type_name::<T>())
    }

    /// How many faults in a row open the circuit.
    pub fn threshold(mut self, threshold: u32) -> Self {
        (self.rules.threshold, self.has_own_threshold) = (Some(threshold), true);
        self
    }

    /// Opens the circuit at a fault that brings the faults to this `share` of the last `window`'s
    /// runs, if those are at least `fewest_runs`. The window moves on in tenths. Faults in a row
    /// then matter only if a [`threshold`](Self::threshold) is given too.
    ///
    /// ```
    /// use std::{io, time::Duration};
    ///
    /// let breaker = cmdx::middleware::CircuitBreaker::new("search")
    ///     .failure_rate(0.5, Duration::from_secs(30), 20)
    ///     .filter(|error| error.is::<io::Error>());
    /// ```
    pub fn failure_rate(mut self, share: f64, window: Duration, fewest_runs: u32) -> Self {
        self.rules.rate = Some(Rate {
            share,
            window,
            fewest_runs,
        });
        self.rules.threshold.take_if(|_| !self.has_own_threshold);
        self
    }

    /// Counts only the faults whose cause passes. A timeout's is [`TimedOut`](crate::TimedOut).
    pub fn filter(
        self,
        counts: impl Fn(&(dyn std::error::Error + Send + Sync + 'static)) -> bool
        + Send
        + Sync
        + 'static,
    ) -> Self {
        Self {
            filter: Some(Arc::new(counts)),
            ..self
        }
    }

    /// How long it stays open before a probe.
    pub fn cooldown(mut self, cooldown: Duration) -> Self {
        self.rules.cooldown = cooldown;
        self
    }

    /// The state of the circuit of this name. [`CircuitState`] has an example.
    pub fn state(&self) -> CircuitState {
        self.circuit("").state()
    }

    /// Closes the circuit of this name, and forgets its faults.
    pub fn reset(&self) {
        self.circuit("").close();
    }

    #[inline]
    fn circuit(&self, task: &str) -> &'static Circuit {
        match &self.name {
            Some(name) => self.named.get_or_init(|| Circuit::named(name)),
            None => Circuit::named(task),
        }
    }

    fn before<T: Task>(&self, _: &mut T, cx: &mut RunContext) -> Flow<Pass> {
        let may_hang = const { T::__ROLLS_BACK || T::DECLARATION.may_have_callbacks() };
        self.admit(type_name::<T>(), may_hang || cx.deadline().is_some(), cx)
    }

    fn after<T: Task>(
        &self,
        pass: Pass,
        _: &mut T,
        cx: &mut RunContext,
        result: Flow<Status>,
    ) -> Flow {
        self.judge(pass, cx, result)
    }

    /// `may_hang` says that a clean-up could come between a fault and this layer.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn admit(&self, task: &str, may_hang: bool, cx: &mut RunContext) -> Flow<Pass> {
        require(self.rules.threshold != Some(0), "threshold", "above zero")?;
        require_period(self.rules.cooldown, "cooldown")?;
        if let Some(rate) = self.rules.rate {
            require(
                rate.share > 0.0 && rate.share <= 1.0,
                "failure rate",
                "above 0 and at most 1",
            )?;
            require_period(rate.window, "window")?;
        }
        let circuit = self.circuit(task);
        let mut pass = Pass {
            circuit,
            generation: circuit.generation(),
            probe: None,
            counts: !cx.is_late(),
        };
        if pass.counts && !circuit.is_closed() && !cx.is_undoing() {
            pass.probe = self.ask_open_circuit(circuit, cx)?;
        }
        if pass.counts && may_hang {
            cx.observe(self.counter(circuit), pass.generation);
        }
        Ok(pass)
    }

    /// A circuit keeps the counter for the first rules that it meets, which are mostly its only ones.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn counter(&self, circuit: &'static Circuit) -> Observer {
        let counter = || Counter {
            circuit,
            rules: self.rules,
            filter: self.filter.clone(),
        };
        if self.filter.is_none() {
            let (rules, usual) = circuit
                .usual_counter
                .get_or_init(|| (self.rules, Box::new(counter())));
            if *rules == self.rules {
                return Observer::Lasting(&**usual);
            }
        }
        Observer::Shared(Arc::new(counter()))
    }

    #[cold]
    fn ask_open_circuit(
        &self,
        circuit: &'static Circuit,
        cx: &mut RunContext,
    ) -> Flow<Option<Probe>> {
        let mut probes = cx.get::<Probes>().cloned().unwrap_or_default();
        // Turning away the probe's own nested runs would keep the circuit open for good.
        if circuit.state() == CircuitState::HalfOpen
            && probes.0.iter().any(|&own| std::ptr::eq(own, circuit))
        {
            return Ok(None);
        }
        match circuit.admit(&self.rules) {
            Admission::Closed => Ok(None),
            Admission::Probe(probe) => {
                probes.0.push(circuit);
                cx.insert(probes);
                Ok(Some(probe))
            }
            Admission::Refused(wait) => {
                let name = self.name.as_deref().unwrap_or(cx.task_name());
                fail!("Circuit {name} is open", code: "circuit_open", retry_after: whole_seconds(wait))
            }
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn judge(&self, mut pass: Pass, cx: &RunContext, result: Flow<Status>) -> Flow {
        let raised = result
            .as_ref()
            .err()
            .filter(|error| error.is_from_layer())
            .and_then(Halt::cause);
        let report = cx.report().or_else(|| cx.unsettled_report());
        let failure = report
            .filter(|report| report.is_failed())
            .and_then(Report::shared_cause);
        match raised.or(failure) {
            _ if !pass.counts => {}
            Some(error) if is_counted(error, &self.filter) => match pass.probe.take() {
                Some(probe) => pass.circuit.probe_failed(probe, &self.rules),
                None => count_once(pass.circuit, &self.rules, pass.generation, error),
            },
            None if report.is_some_and(Report::is_success) => match pass.probe.take() {
                Some(probe) => pass.circuit.probe_succeeded(probe),
                None => pass.circuit.succeed(&self.rules, pass.generation),
            },
            _ => {}
        }
        result.map(drop)
    }
}

impl fmt::Debug for CircuitBreaker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CircuitBreaker")
            .field("name", &self.name)
            .field("rules", &self.rules)
            .finish_non_exhaustive()
    }
}

/// Whether the error is the dependency's own, looking through the errors of nested runs.
fn is_counted(error: &Cause, filter: &Option<Filter>) -> bool {
    let Some(nested) = error.find::<Error>() else {
        let is_misuse = error.find::<MissingValue>().is_some()
            || error.find::<InvalidSetting>().is_some()
            || error.find::<BypassedTransaction>().is_some();
        return !is_misuse && filter.as_ref().is_none_or(|counts| counts(&**error));
    };
    let failure = nested
        .report()
        .filter(|report| report.is_failed())
        .and_then(Report::shared_cause);
    let own = match nested.kind() {
        ErrorKind::Raised if !nested.is_from_callback() => nested.shared_source(),
        _ => failure,
    };
    own.is_some_and(|error| is_counted(error, filter))
}

fn count_once(circuit: &Circuit, rules: &Rules, generation: u32, error: &Cause) {
    if error.mark(std::ptr::from_ref(circuit).addr()) {
        circuit.fault(rules, generation);
    }
}

/// Counts a fault before the clean-up.
struct Counter {
    circuit: &'static Circuit,
    rules: Rules,
    filter: Option<Filter>,
}

impl Observe for Counter {
    fn fault(&self, error: &Cause, generation: u32) {
        if is_counted(error, &self.filter) {
            count_once(self.circuit, &self.rules, generation, error);
        }
    }
}

/// The circuits that a run and its parents are probing.
#[derive(Clone, Default)]
struct Probes(Vec<&'static Circuit>);

/// One admitted run. If a probe is dropped with no result, the next run may probe.
struct Pass {
    circuit: &'static Circuit,
    generation: u32,
    probe: Option<Probe>,
    counts: bool,
}

impl Drop for Pass {
    #[inline]
    fn drop(&mut self) {
        if let Some(probe) = self.probe {
            self.circuit.probe_lost(probe);
        }
    }
}
