//! Tools for tests. A [`Stub`] answers in place of a task, and [`failure_points`] fails an operation at every
//! point in turn, to test that it happens completely or not at all.
//!
//! The points are before and after each step, after each `work`, and at the commit of a
//! `Transaction`. The tasks need no change. [`recovery_points`] also fails each attempt and each undo.
//!
//! ```
//! use std::sync::Arc;
//! use std::sync::atomic::{AtomicI32, Ordering::Relaxed};
//! use cmdx::prelude::*;
//!
//! #[task]
//! struct Hold;
//!
//! #[task]
//! impl Hold {
//!     fn work(&mut self, cx: &mut RunContext, held: Arc<AtomicI32>) {
//!         held.fetch_add(1, Relaxed);
//!         cx.on_undo(move || { held.fetch_sub(1, Relaxed); });
//!     }
//! }
//!
//! #[task]
//! struct HoldTwo;
//!
//! #[task]
//! impl HoldTwo {
//!     fn work(&mut self, cx: &mut RunContext) -> Flow {
//!         cx.step(Hold)?;
//!         cx.step(Hold)
//!     }
//! }
//!
//! for point in cmdx::testing::failure_points() {
//!     let held = Arc::new(AtomicI32::new(0));
//!     let result = HoldTwo.execute_in(point.arm(RunContext::new().with(held.clone())));
//!     assert_eq!(result.is_ok_and(|outcome| outcome.is_failed()), point.was_reached());
//!     let expected = if point.was_reached() { 0 } else { 2 };
//!     assert_eq!(held.load(Relaxed), expected, "{point}");
//! }
//! ```

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

pub use super::stub::Stub;
use crate::RunContext;
use crate::context::injection::Injector;

/// One round for each point that the operation passes, and then one with no failure.
///
/// # Panics
/// If a round's point was not [armed](FailurePoint::arm), since it then tested nothing.
pub fn failure_points() -> impl Iterator<Item = FailurePoint> + Send {
    rounds(false)
}

/// The rounds of [`failure_points`], and two more kinds, which test how an operation recovers.
///
/// - Each attempt at a `work` with a retry policy is discarded after it has run, and is retried at
///   once whatever the policy says. The operation should end as it would have anyway.
/// - Each round is repeated once for each undo action that ran in it, and that action fails without
///   running. It gets a second try or is [unfinished](crate::Report::unfinished).
///
/// ```
/// use std::sync::Arc;
/// use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
/// use cmdx::prelude::*;
///
/// #[task]
/// struct Hold;
///
/// #[task]
/// impl Hold {
///     register!(retry);
///
///     fn work(&mut self, cx: &mut RunContext, held: Arc<AtomicUsize>) {
///         held.fetch_add(1, Relaxed);
///         cx.on_undo(move || { held.fetch_sub(1, Relaxed); });
///     }
/// }
///
/// for point in cmdx::testing::recovery_points() {
///     let held = Arc::new(AtomicUsize::new(0));
///     let outcome = Hold.execute_in(point.arm(RunContext::new().with(held.clone())))?;
///     let expected = usize::from(outcome.is_success()) + outcome.unfinished().len();
///     assert_eq!(held.load(Relaxed), expected, "{point}");
/// }
/// # Ok::<(), cmdx::Error>(())
/// ```
///
/// # Panics
/// As [`failure_points`] does.
pub fn recovery_points() -> impl Iterator<Item = FailurePoint> + Send {
    rounds(true)
}

fn rounds(tests_recovery: bool) -> impl Iterator<Item = FailurePoint> + Send {
    let mut last: Option<(Arc<Injector>, Arc<AtomicBool>)> = None;
    // How many undo actions ran in the round that has the same point and no failed undo.
    let mut undos = 0;
    std::iter::from_fn(move || {
        let (mut point, mut undo) = (0, None);
        if let Some((injector, is_armed)) = &last {
            assert!(
                is_armed.load(Relaxed),
                "run the task in `point.arm(cx)`, or no failure is injected"
            );
            if tests_recovery && injector.undos.target.is_none() {
                undos = injector.undos.passed.load(Relaxed);
            }
            point = injector.points.target?;
            undo =
                Some(injector.undos.target.map_or(0, |last| last + 1)).filter(|next| *next < undos);
            if undo.is_none() {
                injector.points.place.get()?;
                point += 1;
            }
        }
        let mut injector = Injector {
            fails_attempts: tests_recovery,
            ..Injector::default()
        };
        (injector.points.target, injector.undos.target) = (Some(point), undo);
        let (injector, is_armed) = last.insert((Arc::new(injector), Arc::default())).clone();
        Some(FailurePoint { injector, is_armed })
    })
}

/// One round of [`failure_points`]; the [module](self) has an example. It displays as where the
/// failure was, and prints that by itself if an assertion fails while it is in scope.
#[derive(Debug)]
pub struct FailurePoint {
    injector: Arc<Injector>,
    is_armed: Arc<AtomicBool>,
}

impl FailurePoint {
    /// The context, set to fail its run at this point with `code: "injected"`. At the commit, the
    /// failure is raised, as a real one is.
    #[must_use]
    pub fn arm(&self, mut cx: RunContext) -> RunContext {
        self.is_armed.store(true, Relaxed);
        cx.set_injector(Arc::clone(&self.injector));
        cx
    }

    /// Whether the run reached this point. In the last round it does not.
    pub fn was_reached(&self) -> bool {
        self.injector.points.place.get().is_some()
    }

    /// Whether the point was an attempt, in a round of [`recovery_points`].
    pub fn was_attempt(&self) -> bool {
        self.injector.was_attempt.get().is_some()
    }

    /// The name of the undo action that was failed, in a round of [`recovery_points`].
    pub fn failed_undo(&self) -> Option<&str> {
        self.injector.undos.place.get().map(String::as_str)
    }
}

impl fmt::Display for FailurePoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self
            .injector
            .points
            .place
            .get()
            .zip(self.injector.points.target)
        {
            Some((place, index)) => write!(f, "with a failure {place} (point {})", index + 1)?,
            None => f.write_str("with no failure")?,
        }
        self.failed_undo()
            .map_or(Ok(()), |name| write!(f, ", and the undo {name} failing"))
    }
}

impl Drop for FailurePoint {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("cmdx::testing: this went wrong {self}");
        }
    }
}
