//! Lets a layer hear of a fault as `work` ends, before a clean-up that may never return.

use std::sync::Arc;

use super::RunContext;
use crate::ending::cause::Cause;

pub(crate) trait Observe: Send + Sync {
    /// `token` is the number that the observer was added with.
    fn fault(&self, error: &Cause, token: u32);
}

/// A handle to an observer. A `'static` one needs no allocation, and no reference count that all
/// cores write to.
#[derive(Clone)]
pub(crate) enum Observer {
    Lasting(&'static dyn Observe),
    Shared(Arc<dyn Observe>),
}

/// A run's observers, each with the depth of the run that added it, and its token.
#[derive(Clone, Default)]
pub(super) struct Observers(Vec<(u16, u32, Observer)>);

impl Observers {
    /// Tells of the fault of the run at this depth. A parent's observers hear only of a deadline that
    /// the parent shares, since it may recover from any other fault of a child.
    pub(super) fn emit(&self, error: &Cause, depth: u16, is_parent_late: bool) {
        for (_, token, observer) in self
            .0
            .iter()
            .filter(|(own, ..)| is_parent_late || *own == depth)
        {
            match observer {
                Observer::Lasting(observer) => observer.fault(error, *token),
                Observer::Shared(observer) => observer.fault(error, *token),
            }
        }
    }

    pub(super) fn clear(&mut self) {
        self.0.clear();
    }
}

impl RunContext {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn observe(&mut self, observer: Observer, token: u32) {
        let depth = self.depth();
        self.scope_mut().observers.0.push((depth, token, observer));
    }
}
