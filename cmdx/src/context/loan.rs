//! The context of a nested run.

use std::mem;

use super::deadline::Progress;
use super::{RunContext, Scope};

/// Lends the parent's values to a child, and returns them on a panic or a dropped future too.
pub(crate) struct Loan<'a> {
    pub(crate) parent: &'a mut RunContext,
    pub(crate) child: RunContext,
    progress: u32,
}

impl<'a> Loan<'a> {
    pub(crate) fn new(parent: &'a mut RunContext) -> Self {
        let mut child = RunContext::new();
        child.report = parent.report.child();
        let deadline = parent.live_deadline();
        let mut progress = 0;
        if let Some(scope) = &mut *parent.scope {
            progress = scope.progress.as_ref().map_or(0, Progress::get);
            *child.scope = Some(Box::new(Scope {
                values: mem::take(&mut scope.values),
                depth: scope.depth + 1,
                deadline,
                progress: scope.progress.clone(),
                ..Scope::default()
            }));
        }
        Self {
            parent,
            child,
            progress,
        }
    }
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        if let (Some(parent), Some(child)) = (&mut *self.parent.scope, &mut *self.child.scope) {
            parent.values = mem::take(&mut child.values);
            parent.values.split_deeper(parent.depth);
            if let Some(progress) = &parent.progress {
                progress.set(self.progress);
            }
        }
    }
}
