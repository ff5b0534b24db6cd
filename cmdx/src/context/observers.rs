//! Lets a layer hear of a fault as `work` ends, before a clean-up that may never return.

use std::sync::Arc;

use super::RunContext;
use crate::ending::cause::Cause;

pub(crate) trait Observe: Send + Sync {
    fn fault(&self, error: &Cause);
}

/// A handle to an observer. A `'static` one needs no allocation, and no reference count that all
/// cores write to.
#[derive(Clone)]
pub(crate) enum Observer {
    Lasting(&'static dyn Observe),
    Shared(Arc<dyn Observe>),
}

/// A run's observers, each with the depth of the run that added it.
pub(super) type Observers = Vec<(u16, Observer)>;

impl RunContext {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn observe(&mut self, observer: Observer) {
        let depth = self.depth();
        self.scope_mut().observers.push((depth, observer));
    }

    /// Tells this run's observers of its fault. A parent's observers hear only of a deadline that
    /// the parent shares, since it may recover from any other fault of a child.
    pub(super) fn tell_observers(&self) {
        if let (Some(scope), Some(error)) = (&*self.scope, self.report.shared_cause()) {
            let was_late = scope
                .times
                .inherited_deadline
                .is_some_and(|at| crate::now() >= at);
            let concerned = scope
                .observers
                .iter()
                .filter(|(depth, _)| was_late || *depth == self.depth());
            concerned.for_each(|(_, observer)| match observer {
                Observer::Lasting(observer) => observer.fault(error),
                Observer::Shared(observer) => observer.fault(error),
            });
        }
    }
}
