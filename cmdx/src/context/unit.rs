//! The outcome of an async task that returns `()`.
//!
//! That can show no other value, so it is given none. The optimizer can see this, and its caller
//! then has nothing to move or drop. A value that a layer set ends with the run.

use std::mem;

use super::RunContext;
use crate::ending::value::is_unit;
use crate::ending::work_result::WorkResult;
use crate::{AsyncTask, Outcome};

#[inline(always)]
fn returns_unit<T: AsyncTask>() -> bool {
    #[inline(always)]
    fn gives_unit<'a, T: 'a, F: Future<Output: WorkResult>>(
        _work: impl FnOnce(&'a mut T, &'a mut RunContext) -> F,
    ) -> bool {
        is_unit::<<F::Output as WorkResult>::Value>()
    }
    gives_unit(T::__work)
}

impl RunContext {
    /// Before the scope ends. [`set_value`](Self::set_value) makes one, so a plain run tests nothing.
    #[inline(always)]
    pub(crate) fn drop_unshown_value<T: AsyncTask>(&mut self) {
        if returns_unit::<T>() && self.scope.is_some() && self.value.is_some() {
            self.clear_value();
        }
    }
}

impl<Holder> Outcome<Holder> {
    /// After [`RunContext::drop_unshown_value`], so what it forgets is empty.
    #[inline(always)]
    pub(crate) fn without_unshown_value<T: AsyncTask>(mut self) -> Self {
        if returns_unit::<T>() {
            mem::forget(self.value.take());
        }
        self
    }
}
