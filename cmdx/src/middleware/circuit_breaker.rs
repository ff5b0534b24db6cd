//! [`CircuitBreaker`]. The breaker crates lock on every call or admit many probes, so it is our own.

use std::any::type_name;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use super::setting::{require, require_period, retry_after};
use crate::prelude::*;

/// Fails fast while a dependency is down, with `code: "circuit_open"` and `retry_after` seconds.
///
/// After 5 faults in a row the circuit opens. After 30 seconds it lets one run through as a probe:
/// a success closes it, and a fault opens it again. A fault is a failure with a cause, a timeout
/// or a raised error. A skip, a failure with no cause, a panic or a cancelled run says nothing
/// either way, and after such a probe the next run probes.
///
/// The process keeps one state for each name, by default the task's full type name, for as long as
/// it lives. A closed circuit takes no lock.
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
#[derive(Clone, Debug)]
#[must_use]
pub struct CircuitBreaker {
    name: Option<String>,
    named: OnceLock<&'static Circuit>,
    threshold: u32,
    cooldown: Duration,
}

impl Default for CircuitBreaker {
    fn default() -> Self {
        Self {
            name: None,
            named: OnceLock::new(),
            threshold: 5,
            cooldown: Duration::from_secs(30),
        }
    }
}

#[middleware(also_sync)]
impl CircuitBreaker {
    /// Shares its state with every other breaker of this name.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: Some(name.into()),
            ..Self::default()
        }
    }

    /// How many faults in a row open the circuit.
    pub fn threshold(self, threshold: u32) -> Self {
        Self { threshold, ..self }
    }

    /// How long it stays open before a probe.
    pub fn cooldown(self, cooldown: Duration) -> Self {
        Self { cooldown, ..self }
    }

    async fn call_async<T: Task + Send>(
        &self,
        task: &mut T,
        cx: &mut RunContext,
        next: impl AsyncNext<T>,
    ) -> Flow {
        let pass = self.admit(type_name::<T>(), cx)?;
        let result = next.run(task, cx).await;
        match result {
            Ok(Status::Success) => pass.succeed(),
            Ok(Status::Failed) if cx.cause().is_some() => pass.fault(self),
            Err(_) => pass.fault(self),
            Ok(_) => {}
        }
        result.map(drop)
    }

    fn admit(&self, task: &str, cx: &mut RunContext) -> Flow<Pass> {
        require(self.threshold > 0, "threshold", "above zero")?;
        require_period(self.cooldown, "cooldown")?;
        let circuit = match &self.name {
            Some(name) => *self.named.get_or_init(|| Circuit::named(name)),
            None => Circuit::named(task),
        };
        if !circuit.is_open.load(Relaxed) {
            return Ok(Pass {
                circuit,
                is_probe: false,
            });
        }
        let mut guard = circuit.lock();
        let mut probes = cx.get::<Probes>().cloned().unwrap_or_default();
        let is_probe = match &mut *guard {
            None => false,
            // Turning away the probe's own nested runs would keep the circuit open for good.
            Some(open)
                if open.is_probing && probes.0.iter().any(|&own| std::ptr::eq(own, circuit)) =>
            {
                false
            }
            Some(open) if !open.is_probing && crate::now() >= open.until => {
                open.is_probing = true;
                probes.0.push(circuit);
                cx.insert(probes);
                true
            }
            Some(open) => {
                let name = self.name.as_deref().unwrap_or(cx.task_name());
                let wait = retry_after(open.until.saturating_duration_since(crate::now()));
                fail!("Circuit {name} is open", code: "circuit_open", retry_after: wait);
            }
        };
        Ok(Pass { circuit, is_probe })
    }
}

/// Aligned so that no other data shares its cache line, which every core reads.
#[derive(Debug, Default)]
#[repr(align(128))]
struct Circuit {
    faults: AtomicU32,
    /// Whether `open` is `Some`, readable without its lock.
    is_open: AtomicBool,
    open: Mutex<Option<Open>>,
}

#[derive(Debug)]
struct Open {
    until: Instant,
    is_probing: bool,
}

/// The circuits that a run and its parents are probing.
#[derive(Clone, Default)]
struct Probes(Vec<&'static Circuit>);

type Circuits = BTreeMap<String, &'static Circuit>;

impl Circuit {
    /// Each thread remembers its answers, so that only its first use of a name takes the lock.
    fn named(name: &str) -> &'static Self {
        static ALL: Mutex<Circuits> = Mutex::new(BTreeMap::new());
        thread_local!(static KNOWN: RefCell<Circuits> = const { RefCell::new(BTreeMap::new()) });
        KNOWN.with_borrow_mut(|known| {
            known.get(name).copied().unwrap_or_else(|| {
                let mut all = ALL.lock().unwrap_or_else(PoisonError::into_inner);
                let circuit = *all
                    .entry(name.to_owned())
                    .or_insert_with(|| Box::leak(Box::default()));
                known.insert(name.to_owned(), circuit);
                circuit
            })
        })
    }

    fn lock(&self) -> MutexGuard<'_, Option<Open>> {
        self.open.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// One admitted run. Dropped with no verdict, it lets the next run probe.
struct Pass {
    circuit: &'static Circuit,
    is_probe: bool,
}

impl Pass {
    fn succeed(mut self) {
        // Reading first keeps the cache line shared while all is well.
        if self.circuit.faults.load(Relaxed) != 0 {
            self.circuit.faults.store(0, Relaxed);
        }
        if std::mem::take(&mut self.is_probe) {
            let mut open = self.circuit.lock();
            *open = None;
            self.circuit.is_open.store(false, Relaxed);
        }
    }

    fn fault(mut self, breaker: &CircuitBreaker) {
        let mut open = self.circuit.lock();
        // A run from before the circuit opened neither counts nor extends the cooldown.
        let trips = || self.circuit.faults.fetch_add(1, Relaxed) >= breaker.threshold - 1;
        if std::mem::take(&mut self.is_probe) || open.is_none() && trips() {
            *open = Some(Open {
                until: crate::now() + breaker.cooldown,
                is_probing: false,
            });
            self.circuit.is_open.store(true, Relaxed);
        }
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        if self.is_probe
            && let Some(open) = &mut *self.circuit.lock()
        {
            open.is_probing = false;
        }
    }
}
