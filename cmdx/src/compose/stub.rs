//! [`Stub`].

use std::any::{Any, TypeId, type_name};
use std::fmt;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use crate::context::stubs::StubAnswer;
use crate::ending::work_result::WorkResult;
use crate::run::fields::Fields;
use crate::support::waiting::lock;
use crate::{Flow, Returns, RunContext, Task};

/// Answers in place of one task's `work`, sync or async, at any depth, in joins and in actions.
///
/// The task's layers, input checks and callbacks still run, and a retry policy retries the stub's errors.
/// Its dependencies are not needed, its outputs are not checked, and its `rollback` does not run.
///
/// ```
/// use cmdx::prelude::*;
/// use cmdx::testing::Stub;
///
/// #[task]
/// struct Notify { post: u32 }
///
/// #[task]
/// impl Notify {
///     fn work(&mut self) -> Flow<u32> { fail!("this would send mail") }
/// }
///
/// let notify = Stub::new(|task: &Notify| Ok(task.post + 2));
/// let mut cx = notify.arm(RunContext::new());
/// assert_eq!(cx.step(Notify { post: 7 }).unwrap(), 9);
/// assert_eq!(notify.calls(), 1);
/// ```
#[derive(Clone)]
pub struct Stub {
    task: (TypeId, &'static str),
    answer: StubAnswer,
    calls: Arc<AtomicUsize>,
}

/// Holds for the `Fields::Impl` of a task with no generic parameter.
#[diagnostic::on_unimplemented(
    message = "`{T}` has a generic parameter, so it cannot be stubbed",
    note = "give it a fake dependency instead, or stub a task that it runs"
)]
pub trait Concrete<T> {}

#[diagnostic::do_not_recommend]
impl<T> Concrete<T> for T {}

impl Stub {
    /// A stub that returns, halts or errs as `answer` does. Concurrent runs call that one at a time.
    pub fn new<T, V>(answer: impl FnMut(&T) -> Flow<V> + Send + 'static) -> Self
    where
        T: Task + Returns<V> + Fields<Impl: Concrete<T>> + Any,
        V: Any + Send + Sync,
    {
        let (answer, calls) = (Mutex::new(answer), Arc::<AtomicUsize>::default());
        let counter = Arc::clone(&calls);
        let answer = move |task: &dyn Any| {
            let task = task
                .downcast_ref()
                .expect("a stub is found by its task's type");
            counter.fetch_add(1, Relaxed);
            lock(&answer)(task).erase()
        };
        Self {
            task: (TypeId::of::<T>(), type_name::<T>()),
            answer: Arc::new(answer),
            calls,
        }
    }

    /// The context with this stub, in place of any earlier one for the same task.
    #[must_use]
    pub fn arm(&self, mut cx: RunContext) -> RunContext {
        cx.add_stub(self.task.0, Arc::clone(&self.answer));
        cx
    }

    /// How many times it has been called, in all the contexts that it armed.
    pub fn calls(&self) -> usize {
        self.calls.load(Relaxed)
    }
}

impl fmt::Debug for Stub {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Stub")
            .field("task", &self.task.1)
            .field("calls", &self.calls())
            .finish()
    }
}
