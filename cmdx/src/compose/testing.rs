//! Fails an operation at every point in turn, to test that it happens completely or not at all.
//!
//! The points are before and after each step, after each `work`, and at the commit of a
//! `Transaction`. The tasks need no change.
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

use crate::RunContext;
use crate::context::injection::Injector;

/// One round for each point that the operation passes, and then one with no failure.
///
/// # Panics
/// If a round's point was not [armed](FailurePoint::arm), since it then tested nothing.
pub fn failure_points() -> impl Iterator<Item = FailurePoint> + Send {
    let mut last: Option<(Arc<Injector>, Arc<AtomicBool>)> = None;
    std::iter::from_fn(move || {
        let mut target = 0;
        if let Some((injector, is_armed)) = &last {
            assert!(
                is_armed.load(Relaxed),
                "run the task in `point.arm(cx)`, or no failure is injected"
            );
            injector.place.get()?;
            target = injector.target + 1;
        }
        let injector = Arc::new(Injector {
            target,
            ..Injector::default()
        });
        let (injector, is_armed) = last.insert((injector, Arc::default())).clone();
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
        self.injector.place.get().is_some()
    }
}

impl fmt::Display for FailurePoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.injector.place.get() {
            Some(place) => write!(
                f,
                "with a failure {place} (point {})",
                self.injector.target + 1
            ),
            None => f.write_str("with no failure"),
        }
    }
}

impl Drop for FailurePoint {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("cmdx::testing: this went wrong {self}");
        }
    }
}
