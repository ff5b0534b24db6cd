//! A `validate` or `rollback` that `#[task]` cannot see: one in another impl, or one that a macro writes.
//!
//! Generated code passes whatever the name stands for, which is a function or else [`Absent`].

#![allow(
    non_upper_case_globals,
    reason = "these constants stand in for methods"
)]

use std::future::ready;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use crate::chain::instance::Unused;
use crate::chain::traits::CallbackFn;
use crate::ending::flow::IntoFlow;
use crate::{Errors, Flow, RunContext};

/// No such method. Unlike a function, it has a size.
pub struct Absent(#[expect(dead_code, reason = "only its size counts")] u8);

/// What a generic task has in place of a method that it lacks.
pub trait Lacks {
    /// It has no `validate`.
    const validate: Absent = Absent(0);
    /// It has no `rollback`.
    const rollback: Absent = Absent(0);
}

impl<T> Lacks for T {}

/// This type is asked in place of any other task that lacks the method. Its own constants hide those of any
/// trait.
impl Unused {
    /// See [`Lacks::validate`].
    pub const validate: Absent = Absent(0);
    /// See [`Lacks::rollback`].
    pub const rollback: Absent = Absent(0);
}

/// Whether the name stands for a function.
pub const fn exists<F>(found: &F) -> bool {
    size_of_val(found) == 0
}

/// A `validate` of the task `T`. `Arguments` keeps the impls apart.
#[diagnostic::on_unimplemented(
    message = "`{T}` has a `validate` that is not `fn validate(&self, errors: &mut Errors)`",
    label = "cmdx calls a task's `validate`, from whichever impl",
    note = "if that method is about something else, rename it"
)]
pub trait Validates<T, Arguments> {
    /// Calls it.
    fn call(self, task: &T, errors: &mut Errors);
}

#[diagnostic::do_not_recommend]
impl<T> Validates<T, ()> for Absent {
    #[inline]
    fn call(self, _: &T, _: &mut Errors) {}
}

#[diagnostic::do_not_recommend]
impl<T, F: FnOnce(&T, &mut Errors)> Validates<T, Errors> for F {
    #[inline]
    fn call(self, task: &T, errors: &mut Errors) {
        self(task, errors);
    }
}

/// A `rollback` of the sync task `T`.
#[diagnostic::on_unimplemented(
    message = "`{T}` has a `rollback` that is not `fn rollback(&mut self, cx: &mut RunContext) -> Flow`",
    label = "cmdx calls a task's `rollback`, from whichever impl",
    note = "it may leave out `cx` and the return type, and takes dependencies only in the impl under `#[task]`",
    note = "if that method is about something else, rename it"
)]
pub trait RollsBack<T, Arguments> {
    /// Calls it.
    fn call(self, task: &mut T, cx: &mut RunContext) -> Flow;
}

#[diagnostic::do_not_recommend]
impl<T> RollsBack<T, ()> for Absent {
    fn call(self, _: &mut T, _: &mut RunContext) -> Flow {
        Ok(())
    }
}

#[diagnostic::do_not_recommend]
impl<T, F: CallbackFn<T, Arguments>, Arguments> RollsBack<T, (Arguments,)> for F {
    fn call(self, task: &mut T, cx: &mut RunContext) -> Flow {
        self.invoke(task, cx)
    }
}

/// A `rollback` of the async task `T`, which may be sync.
#[diagnostic::on_unimplemented(
    message = "`{T}` has a `rollback` that is not `async fn rollback(&mut self, cx: &mut RunContext) -> Flow`",
    label = "cmdx calls a task's `rollback`, from whichever impl",
    note = "it may leave out `async`, `cx` and the return type, and takes dependencies only in the impl under `#[task]`",
    note = "if that method is about something else, rename it"
)]
pub trait RollsBackLater<'a, T, Arguments> {
    /// Starts it. The future is boxed, since one more opaque type would slow the check of every task.
    fn call(self, task: &'a mut T, cx: &'a mut RunContext) -> BoxFuture<'a, Flow>;
}

#[diagnostic::do_not_recommend]
impl<'a, T, F: RollsBack<T, Arguments>, Arguments> RollsBackLater<'a, T, (Arguments,)> for F {
    fn call(self, task: &'a mut T, cx: &'a mut RunContext) -> BoxFuture<'a, Flow> {
        Box::pin(ready(RollsBack::call(self, task, cx)))
    }
}

macro_rules! async_forms {
    ($task:ident $cx:ident: $($shape:literal ($($argument:ident: $ty:ty),*))*) => {$(
        #[diagnostic::do_not_recommend]
        impl<'a, T: 'a, F, Started> RollsBackLater<'a, T, [Started; $shape]> for F
        where
            F: FnOnce($($ty),*) -> Started,
            Started: Future<Output: IntoFlow> + Send + 'a,
        {
            #[allow(unused_variables)]
            fn call(self, $task: &'a mut T, $cx: &'a mut RunContext) -> BoxFuture<'a, Flow> {
                Box::pin(self($($argument),*).map(IntoFlow::into_flow))
            }
        }
    )*};
}

async_forms! { task cx:
    0 (task: &'a T)
    1 (task: &'a mut T)
    2 (task: &'a T, cx: &'a RunContext)
    3 (task: &'a T, cx: &'a mut RunContext)
    4 (task: &'a mut T, cx: &'a RunContext)
    5 (task: &'a mut T, cx: &'a mut RunContext)
}
