//! The answers that a test has put in place of some tasks' `work`.

use std::any::{Any, TypeId};
use std::sync::Arc;

use super::RunContext;
use crate::Flow;
use crate::ending::value::Returned;

/// Answers for the task that it is given.
pub(crate) type StubAnswer = Arc<dyn Fn(&dyn Any) -> (Flow, Returned) + Send + Sync>;

/// Each stubbed task's type and answer, the latest last.
pub(super) type Stubs = Arc<Vec<(TypeId, StubAnswer)>>;

impl RunContext {
    pub(crate) fn add_stub(&mut self, task: TypeId, answer: StubAnswer) {
        Arc::make_mut(self.scope_mut().stubs.get_or_insert_default()).push((task, answer));
    }

    #[inline]
    pub(crate) fn has_stubs(&self) -> bool {
        self.scope
            .as_ref()
            .is_some_and(|scope| scope.stubs.is_some())
    }

    pub(crate) fn has_stub_for(&self, task: &dyn Any) -> bool {
        self.stub_of(task).is_some()
    }

    /// The answer that stands in for this task's `work`.
    fn stub_of(&self, task: &dyn Any) -> Option<StubAnswer> {
        let stubs = self.scope.as_ref()?.stubs.as_ref()?;
        let (_, answer) = stubs.iter().rfind(|(kind, _)| *kind == task.type_id())?;
        Some(Arc::clone(answer))
    }

    /// Lets the task's stub answer, if it has one.
    #[cold]
    pub(crate) fn call_stub(&mut self, task: &dyn Any) -> Option<Flow> {
        let (flow, value) = self.stub_of(task)?(task);
        self.keep_value(value);
        Some(flow)
    }
}
