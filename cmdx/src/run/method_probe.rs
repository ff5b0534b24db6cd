//! A `validate` or `rollback` that a macro writes inside a task's impl, which `#[task]` cannot see.
//!
//! `Task::rollback` is the inherent function if there is one, and else [`Lacks`]'s constant. As in
//! [`field_probe`](crate::inputs::field_probe), the number of `&`s on a receiver then orders the ways to call it.

#![allow(
    non_upper_case_globals,
    missing_docs,
    reason = "each trait's line covers its methods"
)]

use std::future::{Ready, ready};
use std::marker::PhantomData;

use crate::chain::instance::If;
use crate::chain::traits::CallbackFn;
use crate::ending::flow::IntoFlow;
use crate::{Errors, Flow, RunContext};

/// The traits that generated code needs in scope, imported with no names so that they hide none of
/// the user's.
pub mod autoref {
    pub use super::{
        IsAbsent as _, IsUnfit as _, Lacks as _, RollsBack as _, RollsBackLater as _,
        Validates as _,
    };
}

/// No such method.
#[derive(Clone, Copy)]
pub struct Absent;

/// What a task has in place of a method that it lacks.
pub trait Lacks {
    const validate: Absent = Absent;
    const rollback: Absent = Absent;
}

impl<T> Lacks for T {}

/// What was found under a name in `T`.
pub struct Found<T, F>(pub PhantomData<T>, pub F);

/// Reads a `bool` from a closure's return type, since a constant cannot call a trait's method.
pub const fn answer<const FITS: bool>(_: &impl FnOnce() -> If<FITS>) -> bool {
    FITS
}

/// A `validate` that fits.
pub trait Validates<T> {
    fn validate_with(&self, task: &T, errors: &mut Errors);
}

impl<T, F: Fn(&T, &mut Errors)> Validates<T> for &&&Found<T, F> {
    #[inline]
    fn validate_with(&self, task: &T, errors: &mut Errors) {
        self.1(task, errors);
    }
}

/// A sync `rollback` that fits.
pub trait RollsBack<T, Arguments> {
    fn fits(&self) -> If<true> {
        If
    }

    fn roll_back(&self, task: &mut T, cx: &mut RunContext) -> Flow;

    fn roll_back_later(&self, task: &mut T, cx: &mut RunContext) -> Ready<Flow> {
        ready(self.roll_back(task, cx))
    }
}

impl<T, F: CallbackFn<T, Arguments> + Copy, Arguments> RollsBack<T, Arguments> for &&&Found<T, F> {
    fn roll_back(&self, task: &mut T, cx: &mut RunContext) -> Flow {
        self.1.invoke(task, cx)
    }
}

/// An async `rollback` that fits.
pub trait RollsBackLater<'a, T, Started, Arguments> {
    fn fits(&self) -> If<true> {
        If
    }

    fn roll_back_later(&self, task: &'a mut T, cx: &'a mut RunContext) -> Started;
}

macro_rules! async_forms {
    ($task:ident $cx:ident: $($shape:literal ($($argument:ident: $ty:ty),*))*) => {$(
        impl<'a, T: 'a, F, Started> RollsBackLater<'a, T, Started, [(); $shape]> for &&Found<T, F>
        where
            F: Fn($($ty),*) -> Started,
            Started: Future<Output: IntoFlow>,
        {
            #[allow(unused_variables)]
            fn roll_back_later(&self, $task: &'a mut T, $cx: &'a mut RunContext) -> Started {
                self.1($($argument),*)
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

macro_rules! nothing_to_call {
    ($(#[doc = $doc:literal] $name:ident $(#[$validate:meta] #[$rollback:meta])?;)*) => {$(
        #[doc = $doc]
        pub trait $name<T> {
            fn fits(&self) -> If<false> {
                If
            }

            $(#[$validate])?
            fn validate_with(&self, _: &T, _: &mut Errors) {}

            $(#[$rollback])?
            fn roll_back(&self, _: &mut T, _: &mut RunContext) -> Flow {
                Ok(())
            }

            $(#[$rollback])?
            fn roll_back_later(&self, _: &mut T, _: &mut RunContext) -> Ready<Flow> {
                ready(Ok(()))
            }
        }
    )*};
}

nothing_to_call! {
    /// Chosen if the task has nothing of that name.
    IsAbsent;
    /// Chosen if the task has something of that name with another signature.
    IsUnfit
    #[deprecated = "this task's `validate` is never called, since it is not `fn validate(&self, errors: &mut Errors)`"]
    #[deprecated = "this task's `rollback` is never called: one that a macro writes must be sync or async as `work` is, take at most the context, and return `Flow` or nothing"];
}

impl<T> IsAbsent<T> for &Found<T, Absent> {}

impl<T, F> IsUnfit<T> for Found<T, F> {}
